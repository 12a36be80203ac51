"""Square cells laid over a raster, each at the middle of the window that describes it."""

from dataclasses import dataclass, replace

from rasterio import Affine

from floodeye.arrays import Floats
from floodeye.survey.grid import TILE_PX, Box, Grid
from floodeye.survey.texture.source import Part


@dataclass(frozen=True)
class Cells:
    """Tiles hold whole cells and are read with whole windows, so no seam can show."""

    window_px: int
    side_px: int
    tile_px: int = TILE_PX

    def grid(self, pixels: Grid) -> Grid:
        """One pixel a cell. The last row and column may overhang."""
        rows, columns = (-(-side // self.side_px) for side in pixels.shape)
        t, side = pixels.transform, self.side_px
        scaled = Affine(t.a * side, t.b * side, t.c, t.d * side, t.e * side, t.f)
        return replace(pixels, rows=rows, columns=columns, transform=scaled)

    def tiles(self, pixels: Grid) -> list[Box]:
        """In cells."""
        return [tile.core for tile in self.grid(pixels).tiles(self.tile_px // self.side_px)]

    def windows(self, cells: Box) -> Part:
        """The pixels that these cells' windows cover, which may reach beyond the raster."""
        rows, columns = (
            slice(span.start * self.side_px - self._before, span.stop * self.side_px + self._after)
            for span in cells.slices
        )
        return rows, columns

    def sums(self, covered: Floats) -> Floats:
        """Each cell's own total, from values that cover `windows`."""
        rows, columns = ((n - self.window_px) // self.side_px + 1 for n in covered.shape)
        own = covered[self._before :, self._before :]
        own = own[: rows * self.side_px, : columns * self.side_px]
        down = own.reshape(rows, self.side_px, -1).sum(axis=1, dtype=float)
        totals: Floats = down.reshape(rows, columns, self.side_px).sum(axis=2)
        return totals

    @property
    def _before(self) -> int:
        return (self.window_px - self.side_px) // 2

    @property
    def _after(self) -> int:
        return self.window_px - self.side_px - self._before
