"""The values under the Server object."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import ua

import opcua_bridge
from opcua_bridge.model.plant import Plant
from opcua_bridge.ua import limits
from opcua_bridge.ua.nodes import PLANT_URI, TYPES_URI, Ids, Typed

PRODUCT = "opcua-bridge"
PRODUCT_URI = "urn:opcua-bridge"

_CAPABILITIES = {
    "ServerProfileArray": Typed("String", []),  # none is claimed, since none has been certified
    "LocaleIdArray": Typed("String", ["en"]),
    "SoftwareCertificates": Typed("ExtensionObject", []),
    "ConformanceUnits": Typed("QualifiedName", []),
    "MinSupportedSampleRate": Typed("Double", 0.0),  # a slave's values are reported as they come
    "MaxBrowseContinuationPoints": Typed("UInt16", limits.CONTINUATION_POINTS),
    "MaxHistoryContinuationPoints": Typed("UInt16", limits.CONTINUATION_POINTS),
    "MaxQueryContinuationPoints": Typed("UInt16", 0),
    "MaxLogObjectContinuationPoints": Typed("UInt16", 0),
}
_LIMITS = {
    "MaxArrayLength": limits.ARRAY_LENGTH,
    "MaxStringLength": limits.STRING_LENGTH,
    "MaxByteStringLength": limits.STRING_LENGTH,
    "MaxSessions": limits.SESSIONS,
    "MaxSubscriptions": limits.SUBSCRIPTIONS,
    "MaxSubscriptionsPerSession": limits.SUBSCRIPTIONS_A_SESSION,
    "MaxMonitoredItems": limits.ITEMS,
    "MaxMonitoredItemsPerSubscription": limits.ITEMS,
    "MaxMonitoredItemsQueueSize": limits.QUEUE_SIZE,
    "MaxSelectClauseParameters": limits.SELECT_CLAUSES,
    "MaxWhereClauseParameters": limits.WHERE_OPERANDS,
    "OperationLimits_MaxMonitoredItemsPerCall": limits.OPERATIONS,
}
_NODES_PER = {
    **dict.fromkeys(("Read", "Write", "RegisterNodes"), limits.OPERATIONS),
    **dict.fromkeys(("Browse", "TranslateBrowsePathsToNodeIds"), limits.BROWSE_NODES),
    **dict.fromkeys(("HistoryReadData", "HistoryReadEvents", "MethodCall"), limits.HISTORY_NODES),
    **dict.fromkeys(("HistoryUpdateData", "HistoryUpdateEvents", "NodeManagement"), 0),
}


def service_level(plant: Plant) -> int:
    """The specification's ranges: 1 is no data, 2 to 199 degraded, 200 and up healthy."""
    connected = sum(entry.station.health.connected for entry in plant.stations.values())
    if connected < len(plant.stations):
        return 2 + 197 * connected // len(plant.stations) if connected else 1
    return 200 if any(line.health.overloaded for line in plant.lines.values()) else 255


def server_values(plant: Plant, application_uri: str) -> dict[int, Callable[[], Typed]]:
    started = datetime.now(UTC)
    installed = datetime.fromtimestamp(Path(opcua_bridge.__file__).stat().st_mtime, UTC)
    version = opcua_bridge.__version__
    build = ua.BuildInfo(PRODUCT_URI, PRODUCT, PRODUCT, version, version, installed)
    namespaces = ["http://opcfoundation.org/UA/", application_uri, PLANT_URI, TYPES_URI]
    fixed = {
        "NamespaceArray": Typed("String", namespaces),
        "ServerArray": Typed("String", [application_uri]),
        "Auditing": Typed("Boolean", True),
        "ServerDiagnostics_EnabledFlag": Typed("Boolean", False),
        "ServerRedundancy_RedundancySupport": Typed("Int32", 0),
        "ServerStatus_StartTime": Typed("DateTime", started),
        "ServerStatus_State": Typed("Int32", int(ua.ServerState.Running)),
        "ServerStatus_SecondsTillShutdown": Typed("UInt32", 0),
        "ServerStatus_ShutdownReason": Typed("LocalizedText", ua.LocalizedText()),
        "ServerStatus_BuildInfo": Typed("ExtensionObject", build),
        "ServerStatus_BuildInfo_BuildDate": Typed("DateTime", installed),
    }
    for name in ("ProductUri", "ManufacturerName", "ProductName", "SoftwareVersion", "BuildNumber"):
        fixed[f"ServerStatus_BuildInfo_{name}"] = Typed("String", getattr(build, name))
    numbers = _LIMITS | {f"OperationLimits_MaxNodesPer{n}": most for n, most in _NODES_PER.items()}
    capabilities = _CAPABILITIES | {name: Typed("UInt32", most) for name, most in numbers.items()}
    fixed |= {f"ServerCapabilities_{name}": typed for name, typed in capabilities.items()}
    constants = {getattr(Ids, f"Server_{name}"): typed for name, typed in fixed.items()}
    constants |= _history_capabilities()

    def status() -> Typed:
        running = ua.ServerStatusDataType(started, datetime.now(UTC), ua.ServerState.Running, build)
        return Typed("ExtensionObject", running)

    return {number: _always(typed) for number, typed in constants.items()} | {
        Ids.Server_ServerStatus: status,
        Ids.Server_ServerStatus_CurrentTime: lambda: Typed("DateTime", datetime.now(UTC)),
        Ids.Server_ServiceLevel: lambda: Typed("Byte", service_level(plant)),
    }


def _history_capabilities() -> dict[int, Typed]:
    prefix = "HistoryServerCapabilities_"
    values: dict[str, Any] = {
        n: False for n in vars(Ids) if n.startswith(prefix) and n.endswith("Capability")
    }
    values[f"{prefix}AccessHistoryDataCapability"] = values[f"{prefix}ServerTimestampSupported"] = (
        True
    )
    found = {getattr(Ids, name): Typed("Boolean", value) for name, value in values.items()}
    found[Ids.HistoryServerCapabilities_MaxReturnDataValues] = Typed(
        "UInt32", limits.HISTORY_VALUES
    )
    found[Ids.HistoryServerCapabilities_MaxReturnEventValues] = Typed("UInt32", 0)
    return found


def _always(typed: Typed) -> Callable[[], Typed]:
    return lambda: typed
