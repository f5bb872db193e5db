from tests.ax_integration.storage.stores import name, no_ax_engine, store  # noqa: F401
