"""The live overlay, as the problem files that `overlane solve` takes."""

from collections.abc import Mapping, Sequence
from typing import Any

from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.service import ServiceTerms
from overlane.policy.eligibility import why_not_host


def placement_problem(
    view: View, services: Mapping[str, Service], lanes: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Each lane is a client at its ingress. Who may host what is put as one label a service."""
    profiles = {n.name: n.profile for n in view.present() if n.profile and n.profile.role != "edge"}
    return {
        "kind": "placement",
        "latency": {a: {b: x.rtt_ms for b, x in row.items()} for a, row in view.graph.items()},
        "services": [
            service.model_dump(mode="json", include=set(ServiceTerms.model_fields))
            | {"requires": {f"hosts-{name}": "true"}}
            for name, service in services.items()
        ],
        "servers": [
            {
                "name": name,
                "role": profile.role,
                "labels": {
                    f"hosts-{service.name}": "true"
                    for service in services.values()
                    if why_not_host(service, name, profile) is None
                },
                **profile.capacity.model_dump(exclude_none=True),
            }
            for name, profile in profiles.items()
        ],
        "clients": [
            {"name": lane["id"], "at": lane["path"][0], "wants": [lane["service"]]}
            for lane in lanes
            if lane["service"] in services and lane["path"][0] in view.graph
        ],
    }
