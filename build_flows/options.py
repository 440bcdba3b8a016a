"""The flags that only flows take."""

from argparse import Namespace
from dataclasses import dataclass, fields

from finn_lutmu.util.errors import LutmuError


@dataclass(frozen=True)
class FlowOptions:
    base_epochs: int | None = None
    width: int | None = None
    bits: int | None = None
    image_size: int | None = None
    pretrained: bool | None = None
    preset: str | None = None
    base_batch_size: int | None = None
    trial: bool = False  # no data was given, so the flow runs small on the embedded digits

    @classmethod
    def from_arguments(cls, options: Namespace) -> "FlowOptions":
        names = {field.name for field in fields(cls)} - {"trial"}
        return cls(**{name: value for name, value in vars(options).items() if name in names})

    def refuse(self, subject: str, *names: str) -> None:
        """Refuse these options, or all, if they were given."""
        for name in names or [field.name for field in fields(self) if field.name != "trial"]:
            if getattr(self, name) is not None:
                raise LutmuError(
                    f"--{name.replace('_', '-')} does not apply to {subject}. Drop it."
                )

    def epochs_for_base(self, default: int) -> int:
        return default if self.base_epochs is None else self.base_epochs

    def checked_image_size(self, default: int, multiple_of: int) -> int:
        size = self.image_size or default
        if size % multiple_of or size < 8:
            raise LutmuError(
                f"--image-size {size} must be 8 or more, and a multiple of {multiple_of}."
            )
        return size
