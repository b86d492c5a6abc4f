from tests.cluster.conftest import blocked_loops

__all__ = ["blocked_loops"]
