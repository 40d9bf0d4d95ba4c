/* A three-wire inverter, its filter and a grid, phase by phase. It shares no code with diffinv.
 * Compile it after an exported file, with REAL as that file's floating type. */

typedef struct {
    double R_f, L_f;           /* the inverter's own inductor */
    double C, R_d, R_o, L_o;   /* the rest of an LCL; C is zero without one */
    double R_g, L_g;           /* behind the terminal */
    double omega, angle;       /* the source's, at t = 0 */
    double ramp, ramp_for;     /* rad/s^2, from the fault's start */
    double at, duration, jump; /* the fault */
    double period, delay, noise_i, noise_u;
    double healthy[3][2], faulted[3][2]; /* peak phasors: real, imaginary */
    double setpoint[3];
    double start[3][3];        /* inverter current, capacitor voltage, grid current */
    double bridge[3][2];       /* the peak phasors that the bridge applied before t = 0 */
} rig;

enum { SUBSTEPS = 2, QUEUE = 64, COLUMNS = 12 };

static double source_angle(const rig *r, double t)
{
    const double since = fmax(t - r->at, 0), ramping = fmin(since, r->ramp_for);
    return r->angle + r->omega * t + r->ramp * ramping * (since - ramping / 2);
}

static void waves(const double phasors[3][2], double angle, double out[3])
{
    const double c = cos(angle), s = sin(angle);
    double mean = 0;
    for (int k = 0; k < 3; k++) {
        out[k] = phasors[k][0] * c - phasors[k][1] * s;
        mean += out[k] / 3;
    }
    for (int k = 0; k < 3; k++) out[k] -= mean; /* the star point floats */
}

/* `now` decides whether the fault is on, so that it switches between substeps only. */
static void source(const rig *r, double t, double now, double e[3])
{
    const int begun = now >= r->at, on = begun && now < r->at + r->duration;
    waves(on ? r->faulted : r->healthy, source_angle(r, t) + begun * r->jump, e);
}

/* The rates, and the voltage that the sensors see. */
static void circuit(const rig *r, const double x[9], const double v[3], const double e[3],
                    double rate[9], double u[3])
{
    const double mean = (v[0] + v[1] + v[2]) / 3;
    for (int k = 0; k < 3; k++) {
        const double i = x[k], out = x[6 + k];
        if (r->C > 0) {
            u[k] = x[3 + k] + r->R_d * (i - out);
            rate[k] = (v[k] - mean - u[k] - r->R_f * i) / r->L_f;
            rate[3 + k] = (i - out) / r->C;
            rate[6 + k] = (u[k] - e[k] - (r->R_o + r->R_g) * out) / (r->L_o + r->L_g);
        } else {
            rate[k] = (v[k] - mean - e[k] - (r->R_f + r->R_g) * i) / (r->L_f + r->L_g);
            rate[3 + k] = rate[6 + k] = 0;
            u[k] = e[k] + r->R_g * i + r->L_g * rate[k];
        }
    }
}

static void runge_kutta(const rig *r, double x[9], const double v[3], double t, double h)
{
    static const double node[4] = {0, 0.5, 0.5, 1}, weight[4] = {1, 2, 2, 1};
    double rate[9] = {0}, sum[9] = {0}, y[9], e[3], u[3];
    for (int stage = 0; stage < 4; stage++) {
        for (int n = 0; n < 9; n++) y[n] = x[n] + node[stage] * h * rate[n];
        if (stage != 2) source(r, t + node[stage] * h, t + h / 2, e);
        circuit(r, y, v, e, rate, u);
        for (int n = 0; n < 9; n++) sum[n] += weight[stage] * rate[n];
    }
    for (int n = 0; n < 9; n++) x[n] += sum[n] * h / 6;
}

static double noise(uint64_t *seed) /* nearly normal, of unit variance */
{
    double sum = 0;
    *seed = *seed * 6364136223846793005u + 1442695040888963407u;
    for (int k = 1; k < 4; k++) sum += (double) (*seed >> 16 * k & 0xFFFF) / 65535;
    return 2 * sum - 3;
}

static double squared_size(const double abc[3])
{
    return (abc[0] * abc[0] + abc[1] * abc[1] + abc[2] * abc[2]) / 3;
}

/* Each row of `log` is one period: i_abc and u_abc as it starts, the v_abc that it holds, the
 * largest RMS size of the current in it, the source's angle, and the power out of the bridge. */
void run(const rig *r, int periods, double (*log)[COLUMNS])
{
    const double T = r->period, h = T / SUBSTEPS;
    const int delay = (int) r->delay;
    double x[9], queue[QUEUE][3], before[3], e[3], u[3], rate[9];
    REAL i_abc[3], u_abc[3], v_abc[3], setpoint[3];
    uint64_t seed = 1;
    diffinv_state state;

    for (int n = 0; n < 9; n++) x[n] = r->start[n / 3][n % 3];
    waves(r->bridge, r->angle - r->omega * T / 2, before);
    for (int n = 0; n < delay; n++) waves(r->bridge, r->angle + r->omega * T * (n + 0.5), queue[n]);

    for (int n = 0; n < periods; n++) {
        const double t = n * T, *v = queue[n % QUEUE];
        double *row = log[n], largest = 0, power = 0;
        source(r, t, t + h / 2, e);
        circuit(r, x, n ? queue[(n - 1) % QUEUE] : before, e, rate, u);
        for (int k = 0; k < 3; k++) {
            row[k] = x[k];
            row[3 + k] = u[k];
            i_abc[k] = (REAL) (x[k] + r->noise_i * noise(&seed));
            u_abc[k] = (REAL) (u[k] + r->noise_u * noise(&seed));
            setpoint[k] = (REAL) r->setpoint[k];
        }
        if (n == 0) diffinv_start(&state, i_abc, u_abc, setpoint);
        diffinv_step(&state, i_abc, u_abc, setpoint, v_abc);
        for (int k = 0; k < 3; k++) queue[(n + delay) % QUEUE][k] = (double) v_abc[k];

        for (int s = 0; s < SUBSTEPS; s++) {
            runge_kutta(r, x, v, t + s * h, h);
            largest = squared_size(x) <= largest ? largest : squared_size(x);
        }
        for (int k = 0; k < 3; k++) {
            row[6 + k] = v[k];
            power += v[k] * (row[k] + x[k]) / 2;
        }
        row[9] = sqrt(largest);
        row[10] = source_angle(r, t) + (t + h / 2 >= r->at) * r->jump;
        row[11] = power;
    }
}
