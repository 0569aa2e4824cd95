from .figures import pole_figure as pole_figure, rose_plot as rose_plot
from .files import (
    read_settings as read_settings,
    save_csv as save_csv,
    save_figure as save_figure,
    save_vtk as save_vtk,
)
from .histograms import fiber_histograms as fiber_histograms, histogram_table as histogram_table
from .page import save_html as save_html
from .profiles import (
    depth_profile as depth_profile,
    shell_profile as shell_profile,
    time_plot as time_plot,
)
from .thickness import thickness_histogram as thickness_histogram
