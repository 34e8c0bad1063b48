"""Options of the commands that read treebanks."""

import click

keep_functions_option = click.option(
    "--keep-functions", is_flag=True, help="Keep function tags: NP-SBJ-1 is NP-SBJ, and not NP."
)
skip_bad_option = click.option(
    "--skip-bad", is_flag=True, help="Skip malformed trees, and say where each one is."
)
