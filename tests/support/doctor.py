"""Reading what `hushfs doctor --json` prints."""

import json

from sidecar.errors import CheckFailed


class Report:
    def __init__(self, result):
        assert result.returncode in (0, CheckFailed.exit_code), result.stderr
        document = json.loads(result.stdout)
        self.checks, self.sources = document["checks"], document["sources"]
        self.failed = {each["check"] for each in self.checks if each["status"] == "failed"}
        assert document["ok"] == (result.returncode == 0) == (not self.failed)
        assert all(each["fix"] for each in self.checks if each["status"] != "ok")

    def __getitem__(self, check):
        [finding] = [each for each in self.checks if each["check"] == check]
        return finding
