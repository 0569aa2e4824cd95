from .figures import depth_profile as depth_profile
from .figures import pole_figure as pole_figure
from .figures import rose_plot as rose_plot
from .files import save_csv as save_csv
from .files import save_figure as save_figure
from .files import save_vtk as save_vtk
from .histograms import fiber_histograms as fiber_histograms
from .histograms import histogram_table as histogram_table
