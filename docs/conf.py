from netfs import __version__

project = "netfs"
release = __version__
extensions = ["sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "emphasis"
html_show_copyright = False
