"""The direction at each voxel. `orientation` is taken: it names the public function."""
