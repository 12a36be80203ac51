"""The public page and its CAP feed."""

from fastapi import FastAPI


def add_public(app: FastAPI) -> None:
    """Add the routes to the centre's application."""
