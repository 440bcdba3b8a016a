"""The LUTMU op, its back ends, and its cycle and resource models."""

# FINN's package must load first: its import hook loads our op, which must not be half loaded.
import finn.custom_op.fpgadataflow  # noqa: F401
