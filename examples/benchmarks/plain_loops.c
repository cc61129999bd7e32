// Plain Monte Carlo loops, as one would write them by hand, on all cores.
//
//   cc -O3 -march=native -fopenmp plain_loops.c -o plain_loops -lm
//   ./plain_loops disc PATHS STEP   the time that Brownian motion takes to leave the unit disc
//   ./plain_loops dimers PATHS      the dimers of DSMTS 003-01 at t = 50, by the direct method
//
// Prints one JSON object: the mean, the deviation of one path, and wall seconds.
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline double uniform(uint64_t *state) {  // SplitMix64
  uint64_t z = *state += 0x9E3779B97F4A7C15ull;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
  return ((double)((z ^ (z >> 31)) >> 11) + 0.5) * 0x1p-53;
}

// The boundary is moved inward by 0.5826 deviations of a step, for the exits between the nodes.
static double disc(uint64_t *state, double step) {
  double radius = 1 - 0.5826 * sqrt(step), x = 0, y = 0, t = 0;
  while (x * x + y * y < radius * radius) {
    double u, v, s;  // Marsaglia's polar method
    do {
      u = 2 * uniform(state) - 1, v = 2 * uniform(state) - 1, s = u * u + v * v;
    } while (s >= 1);
    double scale = sqrt(-2 * step * log(s) / s);
    x += u * scale, y += v * scale, t += step;
  }
  return t;
}

static double dimers(uint64_t *state) {
  double single = 100, pairs = 0, t = 0;
  for (;;) {
    double joining = 0.0005 * single * (single - 1), total = joining + 0.01 * pairs;
    if ((t -= log(uniform(state)) / total) > 50) return pairs;
    double change = uniform(state) * total < joining ? 1 : -1;
    single -= 2 * change, pairs += change;
  }
}

int main(int argc, char **argv) {
  int is_disc = argc == 4 && !strcmp(argv[1], "disc");
  if (!is_disc && (argc != 3 || strcmp(argv[1], "dimers"))) {
    fputs("usage: plain_loops disc PATHS STEP | dimers PATHS\n", stderr);
    return 2;
  }
  long paths = atol(argv[2]);
  double step = is_disc ? atof(argv[3]) : 0, sum = 0, squares = 0, started = omp_get_wtime();
#pragma omp parallel reduction(+ : sum, squares)
  {
    uint64_t state = 0x2545F4914F6CDD1Dull * (uint64_t)(omp_get_thread_num() + 1);
#pragma omp for schedule(static)
    for (long path = 0; path < paths; path++) {
      double value = is_disc ? disc(&state, step) : dimers(&state);
      sum += value, squares += value * value;
    }
  }
  double mean = sum / paths;
  printf("{\"mean\": %.9g, \"deviation\": %.9g, \"seconds\": %.6g}\n", mean,
         sqrt(squares / paths - mean * mean), omp_get_wtime() - started);
}
