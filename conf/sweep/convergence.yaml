# Fig. 9-10 need one point, so this grid has no axis.
{}
