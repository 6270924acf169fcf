"""Real tables whose outcome is a number in its raw units. Half of the outcomes are skewed."""

from collections.abc import Callable
from functools import partial

from benchmarks import real_sets
from benchmarks.real_sets import Table

MOST_FITTED = 1500


def _table(package: str, name: str, outcome: str, *leaks: str) -> Table:
    """Leave out the columns that name a row, or that are computed from the outcome."""
    frame = real_sets.read(package, name).dropna(subset=outcome)
    return real_sets.numbers(frame.drop(columns=list(leaks)), outcome)


def _tables(**described: tuple[str, ...]) -> dict[str, Callable[[], Table]]:
    return {name.replace("_", " "): partial(_table, *parts) for name, parts in described.items()}


# The defaults were chosen on these. In each group, the first six are skewed.
DEVELOPMENT = _tables(
    medical_costs=("Ecdat", "MedExp", "med"),
    diamond_price=("ggplot2", "diamonds", "price"),
    office_visits=("AER", "NMES1988", "visits"),
    wages=("AER", "CPS1988", "wage"),
    house_prices=("modeldata", "Sacramento", "price"),
    tobacco_share=("Ecdat", "Tobacco", "stobacco"),
    concrete=("modeldata", "concrete", "compressive_strength"),
    life_expectancy=("gapminder", "gapminder", "lifeExp"),
    birth_weight=("wooldridge", "bwght", "bwght", "lbwght", "bwghtlbs"),
    earthquakes=("datasets", "quakes", "mag"),
    card_balance=("ISLR", "Credit", "Balance", "ID"),
    fuel_economy=("ISLR", "Auto", "mpg", "name"),
)
# These were not fitted until the defaults were final.
SET_ASIDE = _tables(
    doctor_visits=("AER", "DoctorVisits", "visits"),
    Ames_prices=("modeldata", "ames", "Sale_Price"),
    articles=("pscl", "bioChemists", "art"),
    card_spending=("AER", "CreditCard", "expenditure", "share", "card"),
    car_prices=("modeldata", "car_prices", "Price"),
    hotel_rates=("modeldata", "hotel_rates", "avg_price_per_room", "arrival_date"),
    computer_prices=("Ecdat", "Computers", "price"),
    graduation=("ISLR", "College", "Grad.Rate"),
    seat_sales=("ISLR", "Carseats", "Sales"),
    hours_worked=("AER", "PSID1976", "hours", "participation", "wage", "repwage"),
    penguin_mass=("palmerpenguins", "penguins", "body_mass_g"),
    reading_scores=("AER", "CASchools", "read", "district", "school", "math"),
)
SETS = DEVELOPMENT | SET_ASIDE


def split(name: str) -> tuple[Table, Table]:
    """Return up to `MOST_FITTED` random rows to fit, and others to score."""
    fitted, scored = SETS[name]().split()
    return fitted.rows(slice(MOST_FITTED)), scored
