package main

import "github.com/tarn-db/tarn/bench"

func init() { register(bench.Command) }
