"""An SIR epidemic. It stands for any program that reads an input file and writes a table, and knows nothing of fewsim.

Usage: epidemic.py SETTINGS OUTPUT
"""

import configparser
import sys
from pathlib import Path

STEPS_A_DAY = 1000

parser = configparser.ConfigParser()
parser.read(sys.argv[1])
settings = parser["epidemic"]
population, days = settings.getfloat("population"), settings.getfloat("infectious_days")
contact_rate = settings.getfloat("R0") / days

infectious = settings.getfloat("first_cases")
susceptible = population - infectious
weekly = []
for _week in range(settings.getint("weeks")):
    before = susceptible
    for _step in range(7 * STEPS_A_DAY):
        infected = contact_rate * susceptible * infectious / population / STEPS_A_DAY
        infectious += infected - infectious / days / STEPS_A_DAY
        susceptible -= infected
    weekly.append(before - susceptible)

rows = [" ".join(str(float(fraction) * cases) for cases in weekly) for fraction in settings["reported"].split()]
Path(sys.argv[2]).write_text("\n".join(rows) + "\n")
