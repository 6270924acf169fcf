"""The compiled updates of a stick-breaking mixture. Start at `sweep.run_sweeps`.

These words and argument names mean the same in every module.

unit
    One repeat of a row. A row of weight 3 is three units, each with its own latent variables.
stage
    A unit meets the components in order. At stage ``k`` its hazard is ``exp(gamma_k + eta_k)``. It
    passes on with probability ``exp(-hazard)``, and otherwise stops in component ``k``. The chance
    of stopping is the *stick*. The last component has no stage, and takes every unit that is left.
``components``
    An array of `densities.COMPONENT` records, of shape (components,). Updates write into it.
``allocation``
    The component that each unit is in, of shape (units,).
``stop_time``
    How far through its stage each unit stopped, from 0 to 1, of shape (units,). Given these times,
    the log-gamma priors of ``gamma`` and of the forest in ``eta`` are conjugate.

Kernels cannot allocate memory, so their callers pass in buffers to work in.
"""
