"""temloop example"""

from typing import Annotated

from typer import Argument


def example(
    name: Annotated[
        str | None, Argument(help="The example, or its circuit's file, to print. Without it, all are listed.")
    ] = None,
) -> None:
    """List the bundled scenarios, or print one to edit."""
    from temloop.scenario import example_names, example_text, parse_scenario

    if name is not None:
        print(example_text(name), end="")
        return
    width = max(map(len, example_names()))
    for each in example_names():
        print(f"{each:{width}}  {parse_scenario(example_text(each)).title}")
