"""The method of simulated moments: any model that can be drawn, against any statistic."""
