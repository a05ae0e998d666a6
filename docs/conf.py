import sys
from pathlib import Path

import krptt

sys.path.append(str(Path(__file__).parent))

project = "krptt"
author = copyright = "the krptt developers"
release = krptt.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "link_names"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
