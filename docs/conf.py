import combatcor

project = "combatcor"
release = combatcor.__version__
copyright = "the combatcor maintainers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "description"
napoleon_use_rtype = False
napoleon_custom_sections = [("Returns", "notes_style")]
html_theme = "furo"
html_title = "combatcor"
