"""The noise of an image: its model, and how that is measured."""
