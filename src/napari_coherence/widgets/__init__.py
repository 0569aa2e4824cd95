"""The dock widgets. This file imports nothing, so that `demo` can run where Qt cannot."""
