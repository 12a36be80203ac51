"""The size of the network and the length of its training. No PyTorch is needed to read them."""

from pydantic import BaseModel, ConfigDict, Field


class Shape(BaseModel):
    model_config = ConfigDict(frozen=True)

    width: int = Field(16, ge=2, le=128)
    """Channels at full resolution; each level below doubles them."""
    levels: int = Field(2, ge=1, le=5)
    """How often the picture is halved."""

    @property
    def stride_px(self) -> int:
        """Tiles that start at multiples of this are pooled alike, so they meet without seams."""
        return 1 << self.levels

    @property
    def halo_px(self) -> int:
        """No pixel further away than this bears on a prediction."""
        return 7 * self.stride_px


class Schedule(BaseModel):
    model_config = ConfigDict(frozen=True)

    steps: int | None = Field(None, ge=1)
    """None suits it to the data: see `steps_for`."""
    patch_px: int = Field(32, ge=8, le=1024)
    batch: int = Field(8, ge=1)
    learning_rate: float = Field(3e-3, gt=0)
    dropout: float = Field(0.2, ge=0, lt=1)
    gain_jitter: float = Field(0.02, ge=0)
    """Each patch's brightness is varied by about this share."""
    seed: int = Field(0, ge=0)

    def steps_for(self, known_pixels: int) -> int:
        """A few soundings are soon learnt by heart; a dense bed model rewards longer training."""
        return self.steps or min(max(known_pixels, 300), 2000)
