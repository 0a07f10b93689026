import pytest
from asyncua import ua

from tests.kit.client import node, shown

Ids = ua.ObjectIds


async def type_of(scada, name):
    (result,) = await scada.browse_all([name], ReferenceTypeId=node(Ids.HasTypeDefinition))
    return result.References[0].NodeId


async def crawl(scada, start):
    found, waiting = {}, [start]
    while waiting:
        results = await scada.browse_all(waiting[:500])
        new = {r.NodeId: r for each in results for r in each.References if r.NodeId not in found}
        found |= new
        waiting = [*waiting[500:], *new]
    return found


async def test_with_nothing_listed_every_word_and_bit_is_browsable(site):
    await site.start(tags=None, bits=None, model="xtop")
    scada = await site.connect()
    assert await scada.children(Ids.ObjectsFolder) == [Ids.Server, "Press1", "Lines"]
    assert await scada.children("Press1") == ["Press1.Diagnostics", "Press1.Words"]
    folders = await scada.children("Press1.Words")
    assert (len(folders), folders[-1]) == (52, "Press1.Words.D5100-D5119")
    assert await scada.children(folders[1]) == [f"Press1.D{n:04}" for n in range(100, 200)]
    assert await scada.children("Press1.D0100") == [f"Press1.D0100.{n:02}" for n in range(16)]
    assert (await scada.read(Ids.Server_NamespaceArray))[2:] == [
        "urn:opcua-bridge:plant",
        "urn:opcua-bridge:types",
    ]


@pytest.mark.parametrize(("expose", "unlisted"), [("all", 0), ("listed", "BadNodeIdUnknown")])
async def test_lists_say_what_is_browsable_and_expose_what_is_readable(site, expose, unlisted):
    await site.start(tags=None, words=[500], bits=["101.03"], expose=expose)
    scada = await site.connect()
    browsed = [each.Identifier for each in await crawl(scada, "Press1.Words")]
    assert browsed == [
        f"Press1.{n}"
        for n in ("Words.D0100-D0199", "Words.D0500-D0599", "D0101", "D0500", "D0101.03")
    ]
    assert [await scada.read(f"Press1.{name}") for name in ("D0007", "D0101.04")] == [unlisted] * 2


async def test_what_is_no_node_is_unknown(scada):
    names = [
        "Press2",
        "Press1.",
        "Press1.D100",
        "Press1.D10000",
        "Press1.D0100.16",
        "Press1.D0100.3",
        "Press1.Words.D0100-D0150",
        "Press1.Recipe.EURange",
        "Press1.Diagnostics.X",
        "Lines.X",
        "Lines.Line1.",
        "",
        ua.NodeId(5, 2),
        ua.NodeId("Press1", 9),
    ]
    assert {shown(each) for each in await scada.read_all(names, "NodeClass")} == {
        "BadNodeIdUnknown"
    }
    assert await scada.write("Press1.D10000", 1) == "BadNodeIdUnknown"


async def test_the_whole_tree_imports_with_concrete_types_and_inverse_references(site):
    await site.start(bits=[3], words=[2])
    scada = await site.connect()
    found = await crawl(scada, "Press1") | await crawl(scada, "Lines")
    variables = [
        n for n, reference in found.items() if reference.NodeClass == ua.NodeClass.Variable
    ]
    assert len(variables) == 37
    assert all(value.StatusCode.value == 0 for value in await scada.read_all(variables))
    abstract = {Ids.BaseDataType, Ids.Number, Ids.Integer, Ids.UInteger}
    assert not abstract & {
        shown(each).Identifier for each in await scada.read_all(variables, "DataType")
    }
    for child, result in zip(
        found,
        await scada.browse_all(found, BrowseDirection=ua.BrowseDirection.Inverse),
        strict=True,
    ):
        (parent,) = result.References
        assert child.Identifier in await scada.children(parent.NodeId)


async def test_instances_have_what_their_types_in_the_nodeset_declare(scada):
    for name, type_name in (
        ("Press1.Diagnostics", "StationDiagnosticsType"),
        ("Lines.Line1", "LineType"),
    ):
        assert await type_of(scada, name) == ua.NodeId(type_name, 3)
        ours, declared = await scada.browse_all([name, ua.NodeId(type_name, 3)])
        assert (
            [r.BrowseName for r in ours.References]
            == [r.BrowseName for r in declared.References]
            != []
        )
    assert await type_of(scada, "Press1") == ua.NodeId("TopPanelType", 3)
    assert "StationType" in await scada.children(Ids.BaseObjectType)


async def test_a_tag_has_its_data_access_type_unit_and_range(site):
    tags = [
        {"name": "A", "unit": "°C", "range": [0, 400], "description": "Oven"},
        {"name": "B", "unit": "pcs"},
        {"name": "압력"},
    ]
    await site.start(tags=[{**tag, "address": 1} for tag in tags])
    scada = await site.connect()
    types = [(await type_of(scada, f"Press1.{tag['name']}")).Identifier for tag in tags]
    assert types == [Ids.AnalogItemType, Ids.AnalogUnitType, Ids.DataItemType]
    assert await scada.read("Press1.A.EURange") == ua.Range(0, 400)
    units = [await scada.read(f"Press1.{name}.EngineeringUnits") for name in "AB"]
    assert [(unit.UnitId, unit.DisplayName.Text) for unit in units] == [
        (4408652, "°C"),
        (-1, "pcs"),
    ]
    assert (await scada.read("Press1.A", "Description")).Text == "Oven"


async def test_browsing_ten_at_a_time(scada):
    (result,) = await scada.browse_all(["Press1.Words.D0100-D0199"], most=10)
    pages, first = [result.References], result.ContinuationPoint
    while result.ContinuationPoint:
        (result,) = (
            await scada.ask(
                "BrowseNext",
                ContinuationPoints=[result.ContinuationPoint],
                ReleaseContinuationPoints=False,
            )
        ).Results
        pages.append(result.References)
    assert [len(page) for page in pages] == [10] * 10
    assert [r.BrowseName.Name for page in pages for r in page] == [
        f"D{n:04}" for n in range(100, 200)
    ]
    (again,) = await scada.browse_all(["Press1.Words"], most=10)
    points = [first, again.ContinuationPoint, again.ContinuationPoint]
    released = (
        await scada.ask("BrowseNext", ContinuationPoints=points, ReleaseContinuationPoints=True)
    ).Results
    assert [each.StatusCode.name for each in released] == [
        "BadContinuationPointInvalid",
        "Good",
        "BadContinuationPointInvalid",
    ]


async def test_continuation_points_are_limited_and_old_ones_give_way(scada):
    results = await scada.browse_all(["Press1.Words"] * 101, most=1)
    assert [each.StatusCode.name for each in results[-2:]] == ["Good", "BadNoContinuationPoints"]
    assert (await scada.browse_all(["Press1.Words"], most=1))[0].ContinuationPoint


async def test_browse_filters(scada):
    (objects,) = await scada.browse_all(["Press1"], NodeClassMask=ua.NodeClass.Object, ResultMask=8)
    assert [(r.BrowseName.Name, r.DisplayName.Text) for r in objects.References] == [
        (n, None) for n in ("Diagnostics", "Words", "Oven")
    ]
    assert not (await scada.browse_all(["Press1"], IncludeSubtypes=False))[0].References
    assert (await scada.browse_all(["Press1"], ReferenceTypeId=node(Ids.Server)))[
        0
    ].StatusCode.name == "BadReferenceTypeIdInvalid"


async def test_paths_and_registration_reach_nodes_not_yet_made(site, scada):
    path = ["2:Press1", "3:Words", "2:D9900-D9999", "2:D9999", "2:D9999.15"]
    bit = await scada.client.nodes.objects.get_child(path)
    site.panel.memory[9999] = 0x8000
    (registered,) = (
        await scada.ask("RegisterNodes", NodesToRegister=[bit.nodeid])
    ).RegisteredNodeIds
    assert await scada.read(registered) is True
    await scada.ask("UnregisterNodes", NodesToUnregister=[registered])
    with pytest.raises(ua.uaerrors.BadNoMatch):
        await scada.client.nodes.objects.get_child(["2:Press1", "2:Nothing"])


@pytest.mark.parametrize(
    "service",
    [
        "AddNodes",
        "DeleteNodes",
        "AddReferences",
        "DeleteReferences",
        "RegisterServer",
        "RegisterServer2",
        "HistoryUpdate",
    ],
)
async def test_no_client_may_change_the_nodes(scada, service):
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        await scada.ask(service)


async def test_no_attribute_and_no_standard_value_is_writable(scada):
    renaming = ua.WriteValue(
        node("Press1.D0100"), ua.AttributeIds.DisplayName, None, ua.DataValue(ua.LocalizedText("x"))
    )
    assert await scada.write_all([renaming]) == ["BadNotWritable"]
    for name in (Ids.Server_ServerDiagnostics_EnabledFlag, "Press1.Diagnostics.Connected"):
        assert await scada.write(name, True) == "BadNotWritable"


async def test_every_standard_node_can_be_read(scada):
    found = list(await crawl(scada, Ids.Server))
    assert len(found) > 50
    for attribute in ua.AttributeIds:
        statuses = {each.StatusCode.name for each in await scada.read_all(found, attribute.name)}
        assert statuses <= {"Good", "BadAttributeIdInvalid", "BadNoValue"}, attribute


async def test_the_clock_advances_in_the_status_structure_too(scada):
    names = [Ids.Server_ServerStatus, Ids.Server_ServerStatus_CurrentTime]
    (status, time), (later_status, later) = [
        map(shown, await scada.read_all(names)) for _ in range(2)
    ]
    assert later_status.CurrentTime > status.CurrentTime
    assert later > time
    assert (status.State, status.BuildInfo.ProductName) == (ua.ServerState.Running, "opcua-bridge")
