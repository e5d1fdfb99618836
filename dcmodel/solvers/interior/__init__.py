"""Interior-point methods: primal-dual steps for smooth rows, and a path of centres for cones."""
