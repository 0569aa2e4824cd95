"""The network of the material: its skeleton, as segments between junctions."""
