# config → data → runs → scores → figures and tables → notebooks. docs/workflow.md explains it.
#
# Each job is one call of a function in src/sparsekalman/paper. Its `params.job` names the function, the settings
# that it uses and a digest of the source files that it imports, so a change to any of these reruns it.


include: "workflow/common.smk"


wildcard_constraints:
    experiment=r"\w+",
    protocol=r"\w+",
    method=r"\w+",
    study="|".join(jobs.STUDIES),
    part=r"\d+|authors",
    block=r"\d+(-\d+)?|authors",


onstart:
    lock_output_folder()
    lift_default_rate_limit()
    compile_the_source()


rule all:
    """Every figure, table and notebook, and the README's numbers."""
    input:
        [out(path) for name in TARGETS for path in targets.files(name)],
        [out(path) for path in targets.files("table10_measuring")],
        expand(out("results/notebooks/{name}.ipynb"), name=targets.NOTEBOOKS),
        out("figures/headline.md"),


rule paper_figures:
    """The paper's Figures 1 to 7 alone."""
    input:
        [out(path) for name in targets.PAPER_FIGURES for path in targets.files(name)],


rule data:
    """Draw an experiment's data for a block of seeds, or repeat the authors' draws."""
    output:
        out("data/generated/{experiment}/{block}.npz"),
    log:
        out("results/logs/data/{experiment}/{block}.log"),
    benchmark:
        out("results/times/data/{experiment}/{block}.tsv")
    params:
        job=described(jobs.data),
    shell:
        RUN_JOB


rule run:
    """Run one method on a block of seeds. An ℓp method goes on from its vanilla method's round 0."""
    input:
        data=out("data/generated/{experiment}/{block}.npz"),
        round_0=vanilla_run,
    output:
        out("results/runs/{experiment}/{protocol}/{method}/{block}.npz"),
    log:
        out("results/logs/run/{experiment}/{protocol}/{method}/{block}.log"),
    benchmark:
        out("results/times/run/{experiment}/{protocol}/{method}/{block}.tsv")
    priority: longest_first
    params:
        job=described(jobs.run),
    shell:
        RUN_JOB


rule sweep:
    """Figure 3's long runs, for several p at once."""
    input:
        read_by(jobs.sweep),  # the data
    output:
        out("results/runs/sweep/{method}/{part}.npz"),
    log:
        out("results/logs/sweep/{method}/{part}.log"),
    benchmark:
        out("results/times/sweep/{method}/{part}.tsv")
    priority: 1
    params:
        job=described(jobs.sweep),
    shell:
        RUN_JOB


rule trajectories:
    """The paths of Figure 1."""
    output:
        out("results/runs/trajectories.npz"),
    log:
        out("results/logs/trajectories/job.log"),
    benchmark:
        out("results/times/trajectories/job.tsv")
    params:
        job=described(jobs.trajectories),
    shell:
        RUN_JOB


rule scores:
    """Score one method's runs against the truth: a row for each seed and round."""
    input:
        read_by(jobs.scores),  # the outputs of `data` and `run`, for every block
    output:
        out("results/scores/{experiment}/{protocol}/{method}.csv"),
    log:
        out("results/logs/scores/{experiment}/{protocol}/{method}.log"),
    benchmark:
        out("results/times/scores/{experiment}/{protocol}/{method}.tsv")
    params:
        job=described(jobs.scores),
    shell:
        RUN_JOB


rule trials:
    """Solve and score a block of seeds of a study beyond the paper."""
    output:
        out("results/runs/studies/{study}/{block}.csv"),
    log:
        out("results/logs/trials/{study}/{block}.log"),
    benchmark:
        out("results/times/trials/{study}/{block}.tsv")
    priority: 1
    params:
        job=described(jobs.trials),
    shell:
        RUN_JOB


rule study:
    """Join a study's blocks."""
    input:
        read_by(jobs.study),
    output:
        out("results/scores/{study}.csv"),
    log:
        out("results/logs/study/{study}.log"),
    benchmark:
        out("results/times/study/{study}.tsv")
    params:
        job=described(jobs.study),
    shell:
        RUN_JOB


# A rule for each figure and table of paper/dag/targets.py, so that each can be asked for by name.
for name, job in TARGETS.items():
    rule_name = name.replace("/", "_")

    rule:
        name:
            rule_name
        input:
            read_by(job),
            ["data/printed.csv"] if name.startswith("table") else [],
        output:
            [out(path) for path in targets.files(name)],
        log:
            out(f"results/logs/{rule_name}/job.log"),
        benchmark:
            out(f"results/times/{rule_name}/job.tsv")
        params:
            job=described(job),
        shell:
            RUN_JOB


rule table10_measuring:
    """Table 10 under its other name, which scripts may use."""
    input:
        [out(path) for path in targets.files("table10_robustness")],
    output:
        [out(path) for path in targets.files("table10_measuring")],
    localrule: True
    shell:
        "cp {input[0]:q} {output[0]:q} && cp {input[1]:q} {output[1]:q} && cp {input[2]:q} {output[2]:q}"


rule headline:
    """The README's passage of results. A build into the project's own folder also writes it into the README."""
    input:
        read_by(targets.headline),
        ["README.md"] if IN_PROJECT else [],
    output:
        out("figures/headline.md"),
    log:
        out("results/logs/headline/job.log"),
    benchmark:
        out("results/times/headline/job.tsv")
    params:
        job=described(targets.headline),
    shell:
        RUN_JOB


rule settings:
    """The settings of this build, for the notebooks."""
    output:
        out("results/settings.json"),
    log:
        out("results/logs/settings/job.log"),
    benchmark:
        out("results/times/settings/job.tsv")
    params:
        job=described(targets.settings_record),
    shell:
        RUN_JOB


rule notebook:
    """Execute a notebook. A build into the project's own folder also refreshes its outputs in notebooks/."""
    input:
        read_by(targets.notebook),  # the settings, and the figures and tables that it shows
    output:
        out("results/notebooks/{name}.ipynb"),
    log:
        out("results/logs/notebook/{name}.log"),
    benchmark:
        out("results/times/notebook/{name}.tsv")
    params:
        job=described(targets.notebook),
    shell:
        RUN_JOB
