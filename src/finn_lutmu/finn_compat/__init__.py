"""The only package that knows which FINN is installed, or that Vivado is absent."""

from finn_lutmu.finn_compat.environment import (
    as_finn_error,
    build_dir,
    ensure_build_dir,
    silenced,
    without_unit_warnings,
)
from finn_lutmu.finn_compat.hooks import install_import_hooks, register_op
from finn_lutmu.finn_compat.installed import MAX_STREAM_BITS, OP_DOMAIN, has_vivado, require_finn
from finn_lutmu.finn_compat.steps import (
    GENERATED_PATHS,
    VENDOR_STEPS,
    default_steps,
    forget_generated_code,
    generate_code,
    is_finns_step,
    name_of,
    open_steps,
    run_steps,
    source_file,
    steps_of_phase,
    vendor_steps,
)
from finn_lutmu.finn_compat.vendor import (
    check_cppsim_setup,
    check_vendor_setup,
    part_of,
    target_board,
)
