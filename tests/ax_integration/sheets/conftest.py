from tests.ax_integration.storage.stores import name, no_ax_engine, own, store  # noqa: F401
