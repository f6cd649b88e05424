"""What a link's tags are on the server that is connected now: their ids and their types."""

import math
from collections.abc import Iterable

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from loopwright.core.errors import suggest
from loopwright.drivers.interface import LinkPlan, Quality, Reading, now
from loopwright.drivers.opcua.calls import Caller, attribute, value_of
from loopwright.drivers.opcua.keys import parse_node
from loopwright.drivers.opcua.library import NUMBER_OF_VARIANT, node_id
from loopwright.drivers.scaling import NumberType, Scaling

_RESOLVE_AGAIN_AFTER = 2.0
"""A server that is starting up may let clients in before it has all its namespaces."""
_NOT_GIVEN = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadNotReadable", "BadUserAccessDenied")
_BUILT_IN_TYPES = {ua.NodeId(ua.Int32(kind.value)): kind for kind in NUMBER_OF_VARIANT}


class Nodes:
    """Made anew for each connection, since a restarted server may number its namespaces anew."""

    def __init__(self, plan: LinkPlan, caller: Caller) -> None:
        self._tags, self._caller = plan.tags, caller
        self.namespaces: list[str] = []
        self.values: dict[str, ua.ReadValueId] = {}
        """How to read each tag whose namespace the server has."""
        self.outputs: dict[str, Scaling] = {}
        """How to write each tag whose type is known."""
        self.problems: dict[str, str] = {}
        """Why a tag is missing from `values` or `outputs`."""
        self._scalings: dict[tuple[str, str], Scaling] = {}
        self._resolve_at = 0.0

    async def resolve(self) -> None:
        """Look up the tags' namespaces, unless that is done."""
        if now() < self._resolve_at:
            return
        listed = await self._caller.read_standard(ObjectIds.Server_NamespaceArray)
        self.namespaces = [str(uri) for uri in listed] if isinstance(listed, list) else []
        self.values.clear()
        self.outputs.clear()
        for name, tag in self._tags.items():
            node = parse_node(tag.address.node)
            if isinstance(node.namespace, int):
                self.values[name] = attribute(node_id(node, node.namespace))
            elif node.namespace in self.namespaces:
                self.values[name] = attribute(node_id(node, self.namespaces.index(node.namespace)))
            else:
                advice = suggest(node.namespace, self.namespaces[1:])
                self.problems[name] = f"the server has no namespace '{node.namespace}'. {advice}"
        whole = len(self.values) == len(self._tags)
        self._resolve_at = math.inf if whole else now() + _RESOLVE_AGAIN_AFTER

    async def learn_types(self, names: Iterable[str]) -> None:
        """Ask for the type of each node that has not yet told it."""
        unknown = [name for name in names if name in self.values and name not in self.outputs]
        if not unknown:
            return
        values = [self.values[name] for name in unknown]
        types = [attribute(value.NodeId, AttributeIds.DataType) for value in values]
        results = [data for data, _ in await self._caller.read_all([*types, *values])]
        for name, declared, held in zip(unknown, results, results[len(unknown) :], strict=False):
            if kind := _type_to_write(declared, held):
                self.outputs[name] = self.scaling(name, kind)
            else:
                self.problems[name] = self.judge(name, held, 0.0).reason

    def scaling(self, name: str, kind: NumberType) -> Scaling:
        """A tag's conversions for numbers of one type."""
        if (scaling := self._scalings.get((name, kind.name))) is None:
            scaling = self._scalings[name, kind.name] = Scaling(self._tags[name], kind)
        return scaling

    def judge(self, name: str, data: ua.DataValue, time: float) -> Reading:
        """What the server sent for a tag, as a reading."""
        if data.StatusCode is not None and not data.StatusCode.is_good():
            word = data.StatusCode.name
            quality = Quality.REFUSED if word in _NOT_GIVEN else Quality.BAD
            return Reading(math.nan, time, quality, f"the server says {word}")
        held = data.Value or ua.Variant()
        kind = NUMBER_OF_VARIANT.get(held.VariantType)
        if kind is None or not isinstance(held.Value, int | float):
            what = "an array" if isinstance(held.Value, list) else held.VariantType.name
            return Reading(math.nan, time, Quality.BAD, f"the node holds {what}, not one number")
        return self.scaling(name, kind).reading(held.Value, time)


def _type_to_write(declared: ua.DataValue, held: ua.DataValue) -> NumberType | None:
    """The node's data type if it is a plain number; for a derived one, the type of its value."""
    if held.Value and isinstance(held.Value.Value, list):
        return None
    data_type = value_of(declared)
    kind = _BUILT_IN_TYPES.get(data_type) if isinstance(data_type, ua.NodeId) else None
    return NUMBER_OF_VARIANT.get(kind or (held.Value and held.Value.VariantType))
