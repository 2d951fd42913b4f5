"""Reading records from files and tables."""

__all__: list[str] = []
