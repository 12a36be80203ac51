"""Depth from oriented aerial frames, along rays that bend at the water surface."""
