"""`rsedge models`."""

import json

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.output import table
from rsedge_runtime.extras import require


@click.command("models", cls=TitledCommand)
@click.option(
    "--classes",
    type=click.IntRange(2, 100_000),
    default=45,
    show_default=True,
    metavar="N",
    help="The classes to count for; 45 is NWPU-RESISC45.",
)
@options.as_json
def command(classes: int, as_json: bool) -> None:
    """List the built-in networks, with their cost at 224 px.

    \b
    Example:
      rsedge models --classes 21
    """
    require("Listing the models", "train")
    from rsedge.models import REGISTRY
    from rsedge.models.cost import count_macs, count_parameters
    from rsedge.models.spec import describe

    costs = []
    for name, spec in REGISTRY.items():
        network = spec.create(classes)
        costs.append((name, count_parameters(network), count_macs(network, spec.preprocessing)))
    if as_json:
        keys = ("name", "parameters", "macs")
        click.echo(json.dumps([dict(zip(keys, cost, strict=True)) for cost in costs], indent=2))
        return
    rows = [(name, f"{size / 1e6:.2f}", f"{macs / 1e9:.3f}") for name, size, macs in costs]
    click.echo(table(("name", "parameters (M)", "GMAC"), rows))
    choices = [
        (name, option, describe(values))
        for name, spec in REGISTRY.items()
        for option, values in (spec.options or {}).items()
    ]
    click.echo("\n" + table(("name", "--option", "values, the default first"), choices, 3))
    click.echo("\nAny timm classifier also works by its name, such as resnet18.")
