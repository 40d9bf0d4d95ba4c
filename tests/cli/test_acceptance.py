import json

from diffinv.cli.main import main

CONFIG = """
version = 1
[inverter]
rating = 1e6
line_voltage = 690
r_pu = 0.05
x_pu = {sweep = [0.2, 1.5]}
current_limit_pu = 3
[controller]
type = "vsm"
"""


def test_a_sweep_with_no_setpoint_gets_its_numbers_and_plot(tmp_path, capsys):
    config, plot = tmp_path / "mine.toml", tmp_path / "jumps.png"
    config.write_text(CONFIG)
    assert main(["acceptance", str(config), "--test", "jumps", "--json", "--plot", str(plot)]) == 1
    (test,) = json.loads(capsys.readouterr().out)["tests"]
    first = test["checks"][0]
    assert (test["test"], test["passed"], first["passed"]) == ("phase jumps", 1, 1)
    assert (first["limit"], first["ours"]) == (0.2, False)
    assert 0.05 < first["value"] < 0.2
    assert plot.stat().st_size > 5000

    config.write_text(CONFIG.replace("0.2, 1.5", "0.2, 0.25"))
    assert main(["acceptance", str(config), "--test", "jumps"]) == 0
    assert "not a certification" in capsys.readouterr().out
    assert main(["acceptance", str(config), "--max-power-pu", "90"]) == 2
    assert "not in watts or percent" in capsys.readouterr().err
