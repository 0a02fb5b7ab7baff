"""How a command parses its lists, and how `--help` groups its options under headings."""

import math
from typing import Any

import click

from gpuseg import presets
from gpuseg.jobs.outputs import OUTPUTS

_LISTS = ("--priors", "--participant-label", "--participant_label")
_COMMON = (
    "output output_dir preset labels images model seeds box mask alpha bias spacing logits "
    "connected preview fractions participants force"
)
_HEADINGS = {
    "Reading the input": "contrasts regions structures volume frames channels channel resample",
    "The model": "features background priors prior_weight edge_weight",
    "With a preset": " ".join([*presets.OPTIONS, *presets.OUTPUTS, "atlas"]),
    "Further outputs": " ".join(["names", *OUTPUTS, "mesh_label"]),
    "The solver": "backend tol max_num_iter tau metric",
    "Parallel processing": "block_size workers scheduler",
    "Messages": "as_json quiet",
}
_FEW = 16  # options, of which `--help` shows all
_SHOWS_ALL = "gpuseg.help_all"


def _show_all(ctx: click.Context, _: click.Parameter, is_given: bool) -> None:
    if is_given:
        ctx.meta[_SHOWS_ALL] = True
        click.echo(ctx.get_help())
        ctx.exit()


class Command(click.Command):
    most_options: float = _FEW

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        eager: dict[str, Any] = {"is_eager": True, "expose_value": False, "callback": _show_all}
        self.params.append(
            click.Option(["--help-all"], is_flag=True, help="Show every option.", **eager)
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let a list take every value up to the next option, as a shell pattern gives them."""
        spread: list[str] = []
        taking = None
        for argument in args:
            if argument.startswith("-"):
                taking = argument if argument in _LISTS else None
            elif taking and spread[-1] != taking:
                spread.append(taking)
            spread.append(argument)
        return super().parse_args(ctx, spread)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [
            parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)
        ]
        records = {option.name: option.get_help_record(ctx) for option in options}
        groups = {
            "Common options": _COMMON,
            **_HEADINGS,
            "Other options": " ".join(map(str, records)),
        }
        if len(list(filter(None, records.values()))) <= self.most_options:
            groups = {"Options": " ".join(map(str, records))}
        elif not ctx.meta.get(_SHOWS_ALL):
            groups = {"Common options": f"{_COMMON} help_all"}
        for heading, names in groups.items():
            if rows := [row for name in names.split() if (row := records.pop(name, None))]:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            with formatter.section("Examples"):
                formatter.write_text(f"\b\n{self.epilog}")


class FullHelp(Command):
    """For a command whose options are not among the common ones, and fit on a screen."""

    most_options = math.inf


class Group(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wrap each command's summary, which click would cut off."""
        commands = self.commands.items()
        with formatter.section("Commands"):
            formatter.write_dl(
                [(name, command.get_short_help_str(999)) for name, command in commands]
            )
