"""The page that shows how to enrol a station."""

from fastapi import FastAPI


def add_enrol(app: FastAPI) -> None:
    """Add the routes to the centre's application."""
