// The speed limit for a network: the circuit alone, with no controller, breaker or metric.
// A step is a pass over the branches, two triangular solves, and a pass back. LANES scenarios make
// a vector; each has its own factors, which are handed in, as its fault is its own.
#include <stdlib.h>
#include <string.h>

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { Lanes a, b; } Axes;
typedef struct { int from, to; } Pair;  // the ground is the bus after the last

void step_circuit(int blocks, int steps, int threads, int buses, int branches, int sources,
                  int entries, const Pair *ends, const double *gain, const double *keep,
                  const Pair *places, const Lanes *factors, const double *start,
                  const double *drive, double cosine, double sine, Axes *voltages) {
#pragma omp parallel for num_threads(threads)
  for (int block = 0; block < blocks; block++) {
    Axes *v = aligned_alloc(64, (buses + 1 + branches) * sizeof(Axes)), *history = v + buses + 1;
    const Lanes *inverse = factors + block * (buses + entries), *lower = inverse + buses;
    double turn_a = 1, turn_b = 0;
    for (int k = 0; k < branches; k++)
      history[k] = (Axes){start[2 * k] + (Lanes){0}, start[2 * k + 1] + (Lanes){0}};
    for (int step = 0; step < steps; step++) {
      memset(v, 0, (buses + 1) * sizeof(Axes));
      for (int k = 0; k < sources; k++) {  // the first branches; `drive` is g·emf, then gain·emf
        const double *d = drive + 4 * k;
        v[ends[k].from].a += d[0] * turn_a - d[1] * turn_b;
        v[ends[k].from].b += d[0] * turn_b + d[1] * turn_a;
      }
      for (int k = 0; k < branches; k++) {
        Axes *from = v + ends[k].from, *to = v + ends[k].to, h = history[k];
        from->a -= h.a, from->b -= h.b;
        if (ends[k].to < buses) to->a += h.a, to->b += h.b;
      }
      for (int k = 0; k < entries; k++) {
        Axes *to = v + places[k].to, known = v[places[k].from];
        to->a -= lower[k] * known.a, to->b -= lower[k] * known.b;
      }
      for (int i = 0; i < buses; i++) v[i].a *= inverse[i], v[i].b *= inverse[i];
      for (int k = entries - 1; k >= 0; k--) {
        Axes *to = v + places[k].from, known = v[places[k].to];
        to->a -= lower[k] * known.a, to->b -= lower[k] * known.b;
      }
      for (int k = 0; k < branches; k++) {
        Axes from = v[ends[k].from], to = v[ends[k].to], *h = history + k;
        h->a = keep[k] * h->a + gain[k] * (from.a - to.a);
        h->b = keep[k] * h->b + gain[k] * (from.b - to.b);
      }
      for (int k = 0; k < sources; k++) {
        const double *d = drive + 4 * k;
        history[k].a -= d[2] * turn_a - d[3] * turn_b;
        history[k].b -= d[2] * turn_b + d[3] * turn_a;
      }
      double turned = turn_a * cosine - turn_b * sine;
      turn_b = turn_a * sine + turn_b * cosine, turn_a = turned;
    }
    memcpy(voltages + block * buses, v, buses * sizeof(Axes));
    free(v);
  }
}
