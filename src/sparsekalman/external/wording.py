"""Put the library's advice into a study's terms. It works on the text, since a checkpoint holds finished warnings."""

# In the order of replacing.
PHRASES = {
    "use Adaptive(robust=True)": "set robust = true under [solver]",
    "Adaptive(estimate_noise=True)": "estimate_noise = true under [solver]",
    "initial_ensemble gives other starts": "other values in the parameters' table give another start",
    "another start with initial_ensemble": "another start, with other values in the parameters' table",
    "mark them as missing": "leave their values empty",
    "mark what it cannot give as missing, with NaN in data": "leave the value of what it cannot give empty",
    "give times or a full noise_cov": "give the observations as time series, with a time column",
    "noise_cov": "the observations' sd",
    "prior_cov": "the parameters' sd",
    "set bounds": "set lower and upper",
    "try log=": "say yes in their column log",
    "With a checkpoint, the same call": "The same command",
    "Raise outer_iterations": "Raise outer_iterations under [solver]",
    "rows=None lists": "parameters.csv in the results lists",
    "Use an ensemble method with a smaller ensemble_size": "Set method, and a smaller ensemble_size, under [solver]",
    "the model raised ProgramError: ": "the model failed: ",
    "another solve is": "another run is",
}


def for_a_study(message: str) -> str:
    for phrase, replacement in PHRASES.items():
        message = message.replace(phrase, replacement)
    return message
