"""Tells the voxel programs of a batch where each mesh keeps what they read."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..description.expression import OBJECT_NORMAL, OBJECT_POSITION, Expression
from ..devices.base import Array
from ..kernels.source import dtype_of, enum
from ..shading.lowering import NORMAL_TO_WORLD, TO_WORLD
from .placed_mesh import MeshBatch


class AttributeViews:
    """An `AttributeView` for each source of a part. `table` is valid while this object lives."""

    def __init__(
        self, batch: MeshBatch, requests: Iterable[tuple[int, Expression, Mapping[str, np.ndarray]]]
    ) -> None:
        """Each request is a part, a source, and the properties of the part's copies."""
        self._batch, device = batch, batch.device
        self._values, self._length = [np.zeros(1, np.float32)], 1
        records = np.array([self._view(*item) for item in requests], dtype_of("AttributeView"))
        # What the meshes do not hold themselves is uploaded in one piece.
        self._array: Array = device.upload(np.concatenate(self._values), np.float32)
        is_in_array = records["domain"] != enum("Domain")["DOMAIN_CORNER"]
        records["values"][is_in_array] += np.uint64(device.address_of(self._array))
        self.table: Array = device.upload_records(records)

    def _view(
        self, part: int, source: Expression, properties: Mapping[str, np.ndarray]
    ) -> tuple[int, int, int, int]:
        batch, uploaded = self._batch, self._batch.parts[part].mesh
        copies = slice(*batch.copy_starts[part : part + 2])
        if source is TO_WORLD:
            return self._kept(batch.matrices[copies, :3].reshape(-1, 12))
        if source is NORMAL_TO_WORLD:
            return self._kept(batch.normal_matrices[copies].reshape(-1, 9))
        if source is OBJECT_POSITION or source is OBJECT_NORMAL:
            attribute = (
                uploaded.mesh.positions if source is OBJECT_POSITION else uploaded.mesh.normals
            )
        elif source.operation == "property" and source.parameters[0] in properties:
            return self._kept(properties[source.parameters[0]])
        elif source.operation == "attribute" and source.parameters[0] in uploaded.mesh.attributes:
            attribute = uploaded.mesh.attributes[source.parameters[0]]
        else:
            return self._kept(np.array([source.parameters[1]], np.float32))
        addresses = (
            uploaded.address_of(attribute.values, np.float32),
            uploaded.address_of(attribute.rows, np.int32),
        )
        return *addresses, attribute.values.shape[1], enum("Domain")["DOMAIN_CORNER"]

    def _kept(self, rows: np.ndarray) -> tuple[int, int, int, int]:
        self._values.append(rows.ravel())
        self._length += rows.size
        domain = enum("Domain")["DOMAIN_UNIFORM" if len(rows) == 1 else "DOMAIN_COPY"]
        return 4 * (self._length - rows.size), 0, rows.shape[1], domain
