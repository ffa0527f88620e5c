"""The manual as a site: make docs. It needs no network, to be built or to be read."""

import sys
from pathlib import Path

import pda

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "pda"
release = pda.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "contents", "interface", "mathml"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "none"
smartquotes = False

autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = f"pda {release}"
html_math_renderer = "mathml"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
