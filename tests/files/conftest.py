import pytest

import cyclid as cy


@pytest.fixture
def read_lines(tmp_path):
    """Read a text file of these lines."""

    def read_lines(lines, inputs="pwm", outputs="speed", **options):
        (tmp_path / "log.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return cy.readdata(tmp_path / "log.txt", inputs=inputs, outputs=outputs, **options)

    return read_lines
