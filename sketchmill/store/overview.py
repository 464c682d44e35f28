from typing import Any


def add_overview(document: Any, query: Any, window: Any) -> None:  # SHIM
    from sketchmill.store.report import StoreReport

    document.overview = StoreReport(query, window).overview
