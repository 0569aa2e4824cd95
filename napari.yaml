name: napari-coherence
display_name: Coherence
categories: [Image Processing, IO, Measurement, Segmentation, Visualization]
contributions:
  commands:
    - id: napari-coherence.diffusion
      title: Coherence-enhancing diffusion
      python_name: napari_coherence.widgets.diffusion:DiffusionWidget
    - id: napari-coherence.segment
      title: Segment the material
      python_name: napari_coherence.widgets.segment:SegmentWidget
    - id: napari-coherence.orientation
      title: Orientation vectors and maps
      python_name: napari_coherence.widgets.orientation:OrientationWidget
    - id: napari-coherence.measure
      title: Measure orientation
      python_name: napari_coherence.widgets.measure:MeasureWidget
    - id: napari-coherence.fibers
      title: Generate fibres
      python_name: napari_coherence.samples:fibers_for_napari
    - id: napari-coherence.membranes
      title: Generate membranes
      python_name: napari_coherence.samples:membranes_for_napari
    - id: napari-coherence.ridges
      title: Generate ridges
      python_name: napari_coherence.samples:ridges_for_napari
    - id: napari-coherence.read
      title: Read an image with its voxel size
      python_name: napari_coherence.layers.files:get_reader
    - id: napari-coherence.write
      title: Write an image with its voxel size
      python_name: napari_coherence.layers.files:write_image
    - id: napari-coherence.write_labels
      title: Write labels with their voxel size
      python_name: napari_coherence.layers.files:write_labels
    - id: napari-coherence.write_vectors
      title: Write vectors, streamlines or fibres in world coordinates
      python_name: napari_coherence.layers.writers:write_vectors
    - id: napari-coherence.write_surface
      title: Write tubes in world coordinates
      python_name: napari_coherence.layers.writers:write_surface
    - id: napari-coherence.write_folder
      title: Write layers to a folder, with their voxel size
      python_name: napari_coherence.layers.writers:write_folder

  widgets:
    - command: napari-coherence.diffusion
      display_name: Diffusion
    - command: napari-coherence.segment
      display_name: Segment
    - command: napari-coherence.orientation
      display_name: Orientation
    - command: napari-coherence.measure
      display_name: Measure

  menus:
    napari/layers/filter:
      - command: napari-coherence.diffusion
    napari/layers/segment:
      - command: napari-coherence.segment
    napari/layers/visualize:
      - command: napari-coherence.orientation
    napari/layers/measure:
      - command: napari-coherence.measure

  sample_data:
    - command: napari-coherence.fibers
      key: fibers
      display_name: Noisy, interrupted fibres (3-D)
    - command: napari-coherence.membranes
      key: membranes
      display_name: Membranes with holes (3-D)
    - command: napari-coherence.ridges
      key: ridges
      display_name: Broken ridges (2-D)

  readers:
    - command: napari-coherence.read
      accepts_directories: true
      filename_patterns:
        - "*.zarr"
        - "*.zarr/*"
        - "*.zarr[?]*"  # a URL with a query
        - "*.tif"
        - "*.tiff"
        - "*.btf"
        - "*.tf8"
        - "*.tf2"
        - "*.lsm"
        - "*.companion.ome"
        - "*.mrc"
        - "*.mrcs"
        - "*.map"
        - "*.rec"
        - "*.st"
        - "*.ali"
        - "*.ccp4"
        - "*.mrc.gz"
        - "*.map.gz"
        - "*.nii"
        - "*.nii.gz"
        - "*.nrrd"
        - "*.nhdr"
        - "*.dcm"
        - "*.dicom"
        - "*.ima"
        - "*.png"
        - "*.jpg"
        - "*.jpeg"
        - "*.bmp"
        - "*.npy"
        - "*.h5"
        - "*.hdf5"
        - "*.hdf"
        - "*.nxs"
        - "*.nx"
        - "*.ims"
        - "*.xml"
        - "*.mha"
        - "*.mhd"
        - "*.vgi"
        - "*.vol"
        - "*.raw"
        - "*.pcr"
        - "*.xtekct"
        - "*.xtekvolume"
        - "*.am"
        - "*.isq"
        - "*.isq;1"
        - "*.czi"
        - "*.nd2"
        - "*.lif"
        # Through a BioIO plugin. With "*", napari would offer this reader for every file.
        - "*.dv"
        - "*.r3d"
        - "*.oib"
        - "*.oif"
        - "*.oir"
        - "*.vsi"
        - "*.zvi"
        - "*.dm3"
        - "*.dm4"

  writers:
    - command: napari-coherence.write
      display_name: Calibrated image
      layer_types: [image]
      filename_extensions: [.ome.zarr, .zarr, .tif, .tiff, .mrc, .nii, .nii.gz, .nrrd]
    - command: napari-coherence.write_labels
      display_name: Calibrated labels
      layer_types: [labels]
      filename_extensions: [.ome.zarr, .zarr, .tif, .tiff, .mrc, .nii, .nii.gz, .nrrd]
    - command: napari-coherence.write_vectors
      display_name: Lines in world coordinates
      layer_types: [vectors]
      filename_extensions: [.csv, .vtk]
    - command: napari-coherence.write_surface
      display_name: Surface in world coordinates
      layer_types: [surface]
      filename_extensions: [.vtk]
    - command: napari-coherence.write_folder
      display_name: Calibrated layers in a folder
      layer_types: ["image*", "labels*", "points*", "shapes*", "vectors*", "surface*"]
