name: napari-coherence
display_name: Coherence
contributions: {}
