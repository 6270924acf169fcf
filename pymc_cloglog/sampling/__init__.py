"""The step methods: analyse the graph, plan, and run the updates and moves."""
