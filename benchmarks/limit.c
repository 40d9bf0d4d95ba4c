// The speed limit for the benchmark's workload, written by hand for that workload alone:
// constants folded, a small-angle sine, the classical RK4 rule, no checks, only the tracking error.
#include <math.h>

#ifndef REAL
#define REAL double
#define SQRT sqrt
#endif
#define LANES (256 / (int)sizeof(REAL))
#define C(x) ((REAL)(x))

static const REAL R = 0.8, L = 1.5e-3, E = 120, OMEGA = 376.99111843077515;
static const REAL M_P = 2.6e-3, M_V2 = 5, S_BASE = 1200, V2 = 14400;

typedef struct { REAL d, q, delta, p, v2, error; } State;

static inline State rates(State x, REAL target) {
  REAL v = SQRT(x.v2), z = x.delta * x.delta;
  REAL vd = v * (1 + z * (C(-1. / 2) + z * (C(1. / 24) + z * C(-1. / 720))));
  REAL vq = v * x.delta * (1 + z * (C(-1. / 6) + z * (C(1. / 120) + z * C(-1. / 5040))));
  REAL p = 3 * (vd * x.d + vq * x.q);
  REAL first = (p - target) * (1 / S_BASE), second = (x.v2 - V2) * (1 / V2);
  return (State){(vd - E) * (1 / L) - R / L * x.d + OMEGA * x.q,
                 vq * (1 / L) - R / L * x.q - OMEGA * x.d,
                 M_P * (target - x.p), OMEGA * (p - x.p), M_V2 * (V2 - x.v2),
                 first * first + second * second};
}

static inline State along(State x, State k, REAL h) {
  return (State){x.d + h * k.d, x.q + h * k.q, x.delta + h * k.delta,
                 x.p + h * k.p, x.v2 + h * k.v2, x.error + h * k.error};
}

void simulate(int count, int steps, double dt, int threads, const REAL *start,
              const REAL *targets, REAL *errors) {
  const REAL h = dt;
#pragma omp parallel for num_threads(threads) if (count > LANES)
  for (int first = 0; first < count; first += LANES) {
    REAL d[LANES], q[LANES], delta[LANES], p[LANES], v2[LANES], error[LANES], target[LANES];
    for (int i = 0; i < LANES; i++) {
      d[i] = start[0], q[i] = start[1], delta[i] = start[2], p[i] = start[3], v2[i] = start[4];
      error[i] = 0, target[i] = targets[first + i < count ? first + i : count - 1];
    }
    for (int step = 0; step < steps; step++)
#pragma GCC ivdep
      for (int i = 0; i < LANES; i++) {
        State x = {d[i], q[i], delta[i], p[i], v2[i], error[i]};
        State k1 = rates(x, target[i]), k2 = rates(along(x, k1, h / 2), target[i]);
        State k3 = rates(along(x, k2, h / 2), target[i]), k4 = rates(along(x, k3, h), target[i]);
        x = along(along(along(along(x, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6);
        d[i] = x.d, q[i] = x.q, delta[i] = x.delta, p[i] = x.p, v2[i] = x.v2, error[i] = x.error;
      }
    for (int i = 0; i < LANES && first + i < count; i++) errors[first + i] = error[i];
  }
}
