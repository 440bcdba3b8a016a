"""`lutmu verify`"""

from argparse import Namespace

from finn_lutmu.checks.verify import verify_build


def run(options: Namespace) -> int:
    failures = 0
    for verdict in verify_build(options.folder, options.layers):
        print(
            f"{'ok  ' if verdict.passed else 'FAIL'} {verdict.subject}: {verdict.detail}",
            flush=True,
        )
        failures += not verdict.passed
    return 1 if failures else 0
