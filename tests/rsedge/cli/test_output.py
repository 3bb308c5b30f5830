from rsedge.cli.output import table


def test_a_name_stays_in_its_row():
    lines = table(["class", "n"], [["bare\nsoil\x1b[2J", 1]]).splitlines()
    assert lines[1:] == ["bare soil\\x1b[2J  1"]
