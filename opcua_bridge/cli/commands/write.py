"""`write`: one value or a recipe, with no OPC UA client."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opcua_bridge.cli import logs, process
from opcua_bridge.cli.output import (
    ConfigFile,
    Json,
    User,
    load,
    print_json,
    print_table,
    printable,
    typed_password,
    warn,
)
from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.model.pacing import together
from opcua_bridge.system.loop import run_loop

if TYPE_CHECKING:
    from opcua_bridge.actions.writes import CheckedWrite, Outcome
    from opcua_bridge.commissioning.writing import Delivery

_IN_WORDS = {True: "written", False: "not written", None: "may or may not be written"}


def write(
    config: ConfigFile,
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="As in the NodeId: Press1.D0200.")
    ] = None,
    value: Annotated[
        str | None, typer.Argument(metavar="VALUE", help="For an array, put commas between.")
    ] = None,
    recipe: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="FILE", help="Write what `read --json` printed.", readable=False
        ),
    ] = None,
    as_json: Json = False,
    user: User = None,
) -> None:
    """Write a tag, word or bit that the file opens for writing, or a whole recipe.

    If a bridge is running, the write goes through it.

    \b
    Examples:
      opcua-bridge write plant.yaml Press1.Oven.Setpoint 180.5
      opcua-bridge write plant.yaml Press1.D0200 0x00FF
      opcua-bridge write plant.yaml Press1.D0100.03 true
      opcua-bridge read plant.yaml Press1.D0200-D0219 --json > recipe.json
      opcua-bridge write plant.yaml --from recipe.json
    """
    from opcua_bridge.commissioning.names import find
    from opcua_bridge.commissioning.recipe import checked, read_recipe
    from opcua_bridge.commissioning.writing import Delivery

    loaded = load(config)
    if recipe and name is None:
        writes = read_recipe(loaded, recipe)
    elif not recipe and name is not None and value is not None:
        writes = [checked(loaded, find(loaded, name), value)]
    else:
        raise InputError("Give either a NAME and a VALUE, or --from FILE.")

    delivery = Delivery(loaded, writes, audit=logs.audit_to(loaded.server.log_file))
    try:
        with logs.logging_to_stderr(logging.ERROR):
            run_loop(_until_done_or_stopped(delivery, user))
    except Failure:
        if any(outcome.written for outcome in delivery.outcomes):
            _print_recipe(writes, delivery.outcomes, as_json)
        raise
    if recipe:
        _print_recipe(writes, delivery.outcomes, as_json)
    else:
        _print_one(writes[0], delivery.outcomes[0], as_json)
    _fail_unless_all_are_written(writes, delivery.outcomes)


async def _until_done_or_stopped(delivery: "Delivery", user: str | None) -> None:
    """After Ctrl+C, too, the user must learn what has been written."""
    # The password is asked for first, while Ctrl+C still ends the question.
    password = typed_password() if user else ""
    login = (lambda: (user, password)) if user else None

    async def stopped() -> None:
        await process.stop_signal(on_hangup=True)

    await together(delivery.run(login), stopped())


def _print_one(write: "CheckedWrite", outcome: "Outcome", as_json: bool) -> None:
    if as_json:
        print_json(_record(write, outcome))
    else:
        print(f"{printable(write.name)}  {outcome.quality.name}")
    if outcome.written and write.shown != write.tag.shown(write.value):
        warn(f"The device has it as {write.shown}, which is the nearest that it can hold.")


def _print_recipe(writes: "list[CheckedWrite]", outcomes: "list[Outcome]", as_json: bool) -> None:
    results = zip(writes, outcomes, strict=True)
    if as_json:
        print_json([_record(write, outcome) for write, outcome in results])
    else:
        print_table(_row(write, outcome) for write, outcome in results)


def _row(write: "CheckedWrite", outcome: "Outcome") -> list[str]:
    return [write.name, write.shown, outcome.quality.name, _IN_WORDS[outcome.written]]


def _record(write: "CheckedWrite", outcome: "Outcome") -> dict[str, Any]:
    return {
        "name": write.name,
        "quality": outcome.quality.name,
        "value": write.value,
        "written": outcome.written,
    }


def _fail_unless_all_are_written(writes: "list[CheckedWrite]", outcomes: "list[Outcome]") -> None:
    from opcua_bridge.commissioning.writing import NOT_SENT

    results = zip(writes, outcomes, strict=True)
    failed = [(write, outcome) for write, outcome in results if not outcome.written]
    if not failed:
        return
    causes = [(write, outcome) for write, outcome in failed if outcome != NOT_SENT]
    write, outcome = (causes or failed)[0]
    verdict = "was not written" if outcome.written is False else "may or may not be written"
    message = f"{write.name} {verdict}: {outcome.reason}."
    if len(writes) > 1:
        message += f" {len(writes) - len(failed)} of {len(writes)} values are written."
    raise Failure(message)
