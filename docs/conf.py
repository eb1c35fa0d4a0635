"""Sphinx's settings. Build the manual with `sphinx-build --fail-on-warning docs site`."""

import typer.main
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import rlci
from rlci.cli import app

project = "rlci"
release = rlci.__version__
html_title = f"rlci {release}"
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["wrap.css"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings mark code with single backticks, as Markdown does.
default_role = "code"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = False
autodoc_default_options = {"members": True}
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"


class CommandHelp(SphinxDirective):
    """Shows the `--help` of the command that is its argument."""

    required_arguments = 1

    def run(self):
        """The help text, as a literal block."""
        [name] = self.arguments
        command = typer.main.get_command(app).commands[name]
        context = command.context_class(command, info_name=f"rlci {name}", terminal_width=88)
        return [nodes.literal_block(text=command.get_help(context), language="text")]


def setup(sphinx):
    """Register the directive."""
    sphinx.add_directive("command-help", CommandHelp)
