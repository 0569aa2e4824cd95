"""How the structures of an image run: orientation, measurements, lines and figures."""
