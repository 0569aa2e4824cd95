"""What an image is like: its padding, its noise and its material."""
