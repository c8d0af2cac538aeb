"""Campaign files for every release to read. To add one, add a line: what each release does is found by running it.

A case says only what cannot be found that way: the right outputs, and which releases read it wrongly.
"""

import gzip
import json
from dataclasses import dataclass, field

from tests.releases.probe import OUTPUT

VALUES, ERRORS, OUTPUTS = [1.2, 3.4, 5.1, 6.0], [0.1, 0.2, 0.2, 0.3], [1.1, 3.3, 5.0, 6.2]
TIMES = [0.5, 1.0, 1.5, 2.0]
K = [0.005, 0.01, 0.02, 0.04]


def table(header, *columns, between=","):
    lines = [between.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *lines] if header else lines) + "\n"


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


SERIES = table("time,value,error", TIMES, VALUES, ERRORS)
SPECTRUM = table("k,P,error", K, VALUES, ERRORS)
FREE = "a = { min = 0.0, max = 1.0 }\nb = { min = 0.0, max = 1.0 }"
CHEAP = FREE + "\nflux = { min = 0.2, max = 0.8, cheap = true }"


@dataclass
class Case:
    simulator: dict = field(default_factory=dict)
    files: dict = field(default_factory=dict)
    parameters: str = FREE
    data: str = SERIES  # the file
    keys: str = ""  # of [data]
    output: str = table("", OUTPUTS)
    outputs: list = field(default_factory=lambda: [OUTPUTS])  # the right reading of the output, or of the table
    values: list = field(default_factory=lambda: VALUES)
    wrong_in: tuple = ()  # the releases that accepted it, and got a wrong number
    mended: bool = False  # no release read it rightly, and today's code does
    certain: bool = False  # a release refused it, and yet it needs no warning
    also_given: tuple = ()  # files that a simulation has today, and had in no release
    new: dict | None = None  # files whose content is that of no release

    def write(self, project):
        keys = {"kind": "command", "command": ["./sim", "{a}", "{b}"], "output": "out.txt"} | self.simulator
        keys = self.simulator if keys["kind"] == "table" else keys
        simulator = "\n".join(f"{key} = {toml(value)}" for key, value in keys.items())
        campaign = f'[parameters]\n{self.parameters}\n[data]\nfile = "data.csv"\n{self.keys}\n[simulator]\n{simulator}'
        files = {"campaign.toml": campaign, "data.csv": self.data, "sim": "#!/bin/sh\n", OUTPUT: self.output}
        for name, content in (files | self.files).items():
            (project / name).parent.mkdir(parents=True, exist_ok=True)
            (project / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        (project / "sim").chmod(0o755)


def template(content, **more):
    return Case({"command": ["./sim", "sim.ini"], "templates": ["sim.ini"]}, {"sim.ini": content}, **more)


def line(text, **more):
    """A template that gives both parameters in full, and has this line too."""
    return template(f"a = {{a}}\nb = {{b}}\n{text}\n", **more)


def arguments(*words, files=None, simulator=None, **more):
    return Case({"command": ["./sim", "{a}", "{b}", *words]} | (simulator or {}), files or {}, **more)


def output(header, places, values=OUTPUTS, **more):
    return Case(output=table(header, places, values), **more)


def data(header, *columns, **more):
    return Case(data=table(header, *columns or (TIMES, VALUES, ERRORS)), **more)


def models(header, *extra, rows=(OUTPUTS, VALUES), listed=None, **more):
    content = table(f"a,b,{header}", [0.1, 0.9], [0.2, 0.8], *zip(*rows, strict=True), *extra)
    simulator = {"kind": "table", "file": "m.csv"} | ({"outputs": listed} if listed else {})
    return Case(simulator, {"m.csv": content}, **{"outputs": list(rows)} | more)


PLAIN = "# 5 °C\na = {a}\nb = {b}\n"
TEMPLATES = {
    "plain": template(PLAIN),
    "Windows line ends": template(PLAIN.replace("\n", "\r\n")),
    "old Mac line ends": template(PLAIN.replace("\n", "\r")),
    "a DOS end of file": template(PLAIN + "\x1a"),
    "no last newline": template(PLAIN.strip()),
    "a terminal's colours": line("prompt = \x1b[1m"),
    **{name: template(PLAIN.encode(name)) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzipped": template(gzip.compress(PLAIN.encode()), certain=True),
    "formats": template("{a:.3e} {b:+12.5f}"),
    "formats of Python's": template("{a:<12.5f} {b!r}"),
    "two roundings": template("{a:.3f} {a:.6e} {b}"),
    "a coarse format alone": template("{a:.0f} {b}", wrong_in=("0.1",)),
    "columns that overflow": template("{a:4.3f}{b:4.3f}", wrong_in=("0.1",)),
    "a comment that a narrow range makes coarse": line("# {a:.2f}", parameters=FREE.replace("1.0", "0.03", 1)),
    "a small number in YAML": Case(
        {"command": ["./sim", "in.yaml"], "templates": ["in.yaml"]},
        {"in.yaml": "a: {a}\nb: {b}\nc: {c}\n"},
        FREE + "\nc = { value = 1e-6 }",
        new={"in.yaml": b"a: 0.0234567\nb: 0.7654321\nc: 1.0e-06\n"},
    ),
    "a slip": template("{a} {B}"),
    "a near miss alone": template("{a} { b }"),
    "a cheap parameter": line(
        "{flux} {flux:.2f}", parameters=CHEAP, output="1 2 3 4\n5 6 7 8", outputs=[[1, 2, 3, 4], [5, 6, 7, 8]]
    ),
    "fixed values": line("{n} {n:05d} {mesh}", parameters=FREE + '\nn = { value = 64 }\nmesh = { value = "fine" }'),
    "an escape": template("{a} {b} {as-is:a} {as-is:d}", new={"sim.ini": b"0.0234567 0.7654321 {a} {d}"}),
    **{
        f"with {text}": line(text)
        for text in (
            *('{"a": {a}}', "${a} ${HOME}", "{{a}}", "\\{a}", "{}", "{c}", "{2*a}", "{a: 1, b: 2}", "{a: {a}}"),
            *("{a: 1}", "{a, 1.0}", "{a, 10}", "{ a }", "{a=}", "{a;1}", "{a:1}", "{a:b}", "{a:true}", "{a:}"),
            *("{seed}", "{seed:.3e}", "{seed:s}", "{fidelity}", "{a:>10.3f} {b!r}", "{a!s:.3}"),
            *("{a:.1f}", "run_{a:.0f}", "run_{a:d}", "{a:2.1f}{b:2.1f}", "{a:4}{b:4}"),
            *("{a:,.2f}", "{a:.1%}", "{a:%.3f}", "{a:s}", "{a:{width}.3f}", "{a:0<8d}"),
        )
    },
}

DEEP = {"in/sim.ini": PLAIN, "in/tables/t.dat": "1"}
ARGUMENTS = {
    "numbers and options": arguments(3, 0.5, "--a={a}", "-b", "{b:12.8f}", ""),
    "a label": arguments("--tag", "T{a:.0f}"),
    "JSON": arguments('--set={"a": {a}}'),
    "YAML": arguments("{a: 1}"),
    "awk": arguments("{print $1}"),
    "a format that no program reads": arguments("{a:.1%}"),
    "the seed": arguments("{seed}"),
    "an unknown name": arguments("{c}"),
    "no parameter at all": Case({"command": ["./sim"]}),
    "a cheap parameter": arguments(
        "{flux}", "-f={flux}", parameters=CHEAP, output="1 5\n2 6\n3 7\n4 8", outputs=[[1, 2, 3, 4], [5, 6, 7, 8]]
    ),
    "a script": arguments("post.py", files={"post.py": "pass"}),
    "an input": arguments("grid.dat", files={"grid.dat": "1"}),
    "an input in a folder": arguments("./in/grid.dat", files={"in/grid.dat": "1"}),
    "an input with an index": arguments("g.dat", files={"g.dat": "1", "g.dat.idx": "2"}, also_given=("g.dat.idx",)),
    "an input with a header": arguments("g.dat", files={"g.dat": "1", "g.hdr": "2"}, also_given=("g.hdr",)),
    "an input beside an old log": arguments("g.dat", files={"g.dat": "1", "g.dat.log": "2", "g.png": "3"}),
    "an input that includes another": arguments("main.cfg", files={"main.cfg": "include b.cfg", "b.cfg": "1"}),
    "a folder": arguments("in", files=DEEP),
    "the output, left by hand": arguments("out.txt", files={"out.txt": "1"}),
    "a linked file": arguments("t.dat", files={"t.dat": "1"}, simulator={"files": ["t.dat"]}),
    "inputs in a folder": arguments(
        "sim.ini", files=DEEP, simulator={"templates": ["in/sim.ini"], "files": ["in/tables"]}
    ),
    "a template by its path": arguments("in/sim.ini", files=DEEP, simulator={"templates": ["in/sim.ini"]}),
    "a template in a linked folder": arguments(files=DEEP, simulator={"templates": ["in/sim.ini"], "files": ["in"]}),
    "a copy": arguments(files=DEEP, simulator={"copy": ["in"]}),
    **{
        f"output {name}": Case({"output": name})
        for name in ("res/out.txt", "out{1}.txt", "o{a}.txt", "o{seed}", "o{fidelity}")
    },
}

HOURS = table("time [h],value,error", TIMES, VALUES, ERRORS)
THIRDS = table("time,value,error", [0.33, 0.67, 1.0, 1.33], VALUES, ERRORS)
DATES = [f"2020-01-0{day}" for day in (1, 2, 4, 8)]
DATED = table("date,value,error", DATES, VALUES, ERRORS)
NO_AXIS = table("value,error", VALUES, ERRORS)
WRONG = {"wrong_in": ("0.1",)}
PROGRAMS = {
    **{
        f"numbers {text!r}": Case(output=text)
        for text in ("1.1 3.3 5 6.2", "1.1,3.3\n5,6.2", "1.1 3.3 5\n6.2", "# y\n1.1D0\n3.3\n5\n6.2")
    },
    **{
        f"under {names}": Case(output=f"{names}\n1.1,3.3,5,6.2")
        for names in ("p,q,r,s", "y1,y2,y3,y4", "y0,y1,y2,y3", "y_10,y_20,y_30,y_40")
    },
    **{f"the data's times, as {header!r}": output(header, TIMES) for header in ("", "time,value", "t,u", "epoch,y")},
    **{
        f"counted from {start}, as {header!r}": output(header, range(start, start + 4))
        for start in (0, 1)
        for header in ("", "i,value", "n,u", "x,y")
    },
    "steps": output("step,value", [50, 100, 150, 200]),
    "steps without a name": output("", [50, 100, 150, 200]),
    "a quantity that falls": output("frequency,value", [60, 30, 20, 15]),
    "another epoch": output("time,value", [2450000 + time for time in TIMES]),
    "the edges of bins": output("time,value", [time - 0.25 for time in TIMES]),
    "a spectrum whose k counts the rows": output("k,P", range(1, 5), data=SPECTRUM),
    "years": output("year,value", [2001, 2002, 2003, 2005]),
    "another unit": output("time [s],value", [1800, 3600, 5400, 7200], data=HOURS),
    "another unit, unsaid": output("time,value", [500, 1000, 1500, 2000]),
    "times that the data round": output("time,value", [1 / 3, 2 / 3, 1, 4 / 3], data=THIRDS),
    "the first step after each time": output("time,value", [0.503, 1.002, 1.504, 2.001]),
    "the middles of bins": output("bin,value", [0.5, 1.5, 2.5, 3.5], data=NO_AXIS),
    "times that the data lack": output("time,value", [3, 1, 4, 1.5], data=NO_AXIS),
    "further columns": Case(output=table("time,spare,value,error", TIMES, VALUES, OUTPUTS, ERRORS)),
    "steps and further columns": Case(output=table("step,spare,value", [5, 6, 7, 8], VALUES, OUTPUTS)),
    "steps, for two settings": arguments(
        "{flux}", parameters=CHEAP, output=table("", [5, 6, 7, 8], OUTPUTS, VALUES), outputs=[OUTPUTS, VALUES]
    ),
    "other times": output("time,value", range(4), [0, 2, 4, 6], outputs=[[1, 2, 3, 4]], **WRONG),
    "times backwards": output("time,value", TIMES[::-1], OUTPUTS[::-1], **WRONG),
    "times that end too soon": output("time,value", [0, 0.5, 1, 1.5], **WRONG),
    "shuffled rows": output("index,value", [2, 0, 1, 3], [5.0, 1.1, 3.3, 6.2], **WRONG),
    "a finer grid": output("time,value", [0, 0.5, 1, 2, 3], [0, 1, 2, 4, 6], outputs=[[1, 2, 3, 4]]),
    "a value of -99": Case(output="-99 3.3 5 6.2", outputs=[[-99, 3.3, 5, 6.2]]),
    "a value of -999 in a table": output("time,value", TIMES, [1, -999, 3, 4], outputs=[[1, -999, 3, 4]]),
    "a run that failed": Case(output="-999 -999 -999 -999", **WRONG),
    "a fill value": Case(output="1.1 9.96921e36 5 6.2", **WRONG),
    "the data's dates": output("date,value", DATES, data=DATED),
    "dates in another spelling": output("date,value", [f"{day} 00:00" for day in DATES], data=DATED, certain=True),
    "steps, for data with dates": output("step,value", [50, 100, 150, 200], data=DATED),
    "the dates on which it ran": output("written,value", ["2026-05-01"] * 4, data=DATED),
    "a response to a quantity that rises and falls": Case(
        data=table("date,heat,value,error", DATES, [2, 1, 4, 3], VALUES, ERRORS),
        output=table("heat,value", [0, 5], [0, 10]),
        outputs=[[4, 2, 8, 6]],
    ),
    "steps beside the dates": Case(data=DATED, output=table("date,step,u", DATES, [5, 6, 7, 8], OUTPUTS)),
    "a column for each of the data's names": Case(
        {"columns": {"value": ["p", "q"]}},
        data=table("name,value,error", "ppqq", VALUES, ERRORS),
        output=table("p,q", OUTPUTS[:2], OUTPUTS[2:]),
    ),
    "a label called model": Case(output=table("time,model,u", TIMES, [7] * 4, OUTPUTS)),
    "the very data": Case(output=table("time,value,spare,other", TIMES, VALUES, ERRORS, K), outputs=[VALUES]),
    "a spectrum": output("k,P", K, data=SPECTRUM),
    "a spectrum by position": output("", range(1, 5), data=SPECTRUM),
    "a spectrum on another grid": output("", [0.001, 0.1], [1000, 10], data=SPECTRUM, outputs=[[1 / k for k in K]]),
    "kP over pi": output("k,kP/pi", K, [k / 3.141592653589793 for k in K], data=SPECTRUM, outputs=[[1] * 4]),
}

DATA = {
    **{
        header: data(header)
        for header in (
            *("x,y,error", "time,height,error", "time,mu,mu_err", "t,obs,sigma", "T [s],Value [m],Error [m]", "r,g,sd"),
            *("time,height,error_m", "time,value,error_m", "t,y,uncertainty_mm", "t,y,sigma_i", "t,counts,poisson_err"),
            *("t,height_m,error_m", "t,y,err_low", "t,flux,flux_error_jy", "t,y,e_obs", "t,y,standard deviation of y"),
            *(
                "t,y,dy",
                "t,y,stat",
                "t,y,y_std",
                "t,rate,rate_unc",
                "t,y,meas error est",
                "E,value,error",
                "t,y,1 sigma",
            ),
        )
    },
    "variances": data("t,y,variance", TIMES, VALUES, [error**2 for error in ERRORS]),
    "percentages": data("t,y,error (%)", TIMES, VALUES, [100 * e / v for e, v in zip(ERRORS, VALUES, strict=True)]),
    "errors first": data("error_m,value", ERRORS, VALUES),
    "errors before the values": data("t,error_m,value", TIMES, ERRORS, VALUES),
    "numbered rows": data("n,time,height,height_error_m", range(4), TIMES, VALUES, ERRORS),
    "no axis": data("height,error_m", VALUES, ERRORS),
    "errors given as well": data("time,height,error_m", keys=f"errors = {ERRORS}", certain=True),
    "chosen columns": data("", keys="columns = { value = 2, error = 3 }"),
    "semicolons and decimal commas": Case(data=SERIES.replace(",", ";").replace(".", ",")),
    "a title and a comment": Case(data="Heights\n# time value error\n" + table("", TIMES, VALUES, ERRORS, between=" ")),
    "a value of -999": data("t,value,error", TIMES, [-999, -300, -50, 6], ERRORS, values=[-999, -300, -50, 6]),
    "a value of -99": data("t,value,error", TIMES, [-99, -3, 5, 6], ERRORS, values=[-99, -3, 5, 6]),
    "a mark for no value": data("t,value,error", TIMES, [1.2, -999, 5.1, 6], ERRORS, **WRONG),
    "the errors of the axis": data("time,value,time_err", **WRONG),
}

NUMBERED = ["y1", "y2", "y3", "y4"]
TABLES = {
    **{header: models(header) for header in ("y1,y2,y3,y4", "y0,y1,y2,y3", "p,q,r,s", "y_0.5,y_1,y_1.5,y_2")},
    **{header: models(header) for header in ("y_10,y_20,y_30,y_40", "step100,step200,step300,step400")},
    "listed": models("p,q,r,s,spare", [7, 8], listed=list("pqrs")),
    "sorted by name": models("y2,y1,y3,y4", outputs=[[3.3, 1.1, 5, 6.2], [3.4, 1.2, 5.1, 6]]),
    "a column called fidelity": models("y1,y2,y3,y4,fidelity", [0.96, 0.9]),
    "the same, with outputs listed": models("y1,y2,y3,y4,fidelity", [0.96, 0.9], listed=NUMBERED),
    "an output called fidelity": models("p,q,r,fidelity"),
    "a seed for each run": models("y1,y2,y3,y4,seed", [7, 8]),
    "a run that gave nothing but zeros": models("y1,y2,y3,y4", rows=([0] * 4, VALUES)),
    "a column of flags": models("y1,y2,y3,y4,status", ["ok", "slow"]),
    "a value of -99": models("y1,y2,y3,y4", rows=([-99, 1, 2, 3], VALUES)),
    "a run that failed": models("y1,y2,y3,y4", rows=([-999] * 4, VALUES), outputs=[VALUES], mended=True, **WRONG),
    "other places": models(
        "y_0,y_1,y_2,y_4", rows=([0, 2, 4, 8], [0, 4, 8, 16]), outputs=[[1, 2, 3, 4], [2, 4, 6, 8]], **WRONG
    ),
    "a spectrum": models(",".join(f"P_{k}" for k in K), data=SPECTRUM),
}

KINDS = {"template": TEMPLATES, "arguments": ARGUMENTS, "output": PROGRAMS, "data": DATA, "table": TABLES}
CASES = {f"{kind}: {name}": case for kind, cases in KINDS.items() for name, case in cases.items()}
