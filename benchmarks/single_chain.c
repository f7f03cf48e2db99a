/* The sampler of Bianchini, Guglielmi and Quintana as one plain chain: Gibbs steps, a Metropolis step for
 * each location and for rho, and one split or merge a sweep. It shares no code with dppjax.
 *
 * The model is fixed to the paper's Test 3: a power exponential DPP with nu = 2 and s = 1/2,
 * rho = M + Gamma(1, 1), Dirichlet(1) weights and InverseGamma(3, 3) variances, on the window [0, 45].
 *
 * usage: single_chain DATA OUT SWEEPS SEED
 * DATA holds native doubles. OUT gets three a sweep: K, the number of clusters and the log likelihood.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { MAX_K = 40, MAX_N = 1000, N_FREQUENCIES = 50, LANES = 16 };
static const double PI = 3.14159265358979323846;
static const double WIDTH = 45, PEAK = 0.5, EPSILON = 0.05, SHAPE = 3, SCALE = 3;
static const double IMPOSSIBLE = -1e300;

typedef struct {
    double weight, mean, variance;
} Component;

typedef struct {
    int k, n_terms;
    Component component[MAX_K];
    double rho_excess;
    double coefficient[N_FREQUENCIES + 1]; /* phi / (1 - phi) */
    double log_normaliser;                 /* log(e^D - 1) */
    double log_det;
} State;

static double y[MAX_N];
static int n;

/* Random numbers */

static uint64_t counter;

static double uniform(void) { /* SplitMix64 */
    uint64_t bits = counter += 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebu;
    return (((bits ^ bits >> 31) >> 12) + 0.5) / 4503599627370496.0;
}

static int below(int count) { return (int)(uniform() * count); }

static int accept(double log_ratio) { return log_ratio >= 0 || log(uniform()) < log_ratio; }

static double normal(void) {
    double radius = sqrt(-2 * log(uniform()));
    return radius * cos(2 * PI * uniform());
}

static double gamma_variate(double shape) { /* Marsaglia and Tsang, for shape >= 1 */
    for (double d = shape - 1.0 / 3;;) {
        double z = normal(), root = 1 + z / sqrt(9 * d), v = root * root * root;
        if (v > 0 && accept(z * z / 2 + d * (1 - v + log(v)))) return d * v;
    }
}

static double beta_2_2(void) { /* the median of three uniforms */
    double a = uniform(), b = uniform(), c = uniform();
    return fmax(fmin(a, b), fmin(fmax(a, b), c));
}

/* Densities */

static void set_spectrum(State *state) {
    double rho = 2 * PEAK * sqrt(PI / log(PEAK / EPSILON)) + state->rho_excess, d = 0;
    int j = 0;
    for (; j <= N_FREQUENCIES; j++) {
        double phi = PEAK * exp(-PI * pow(PEAK * j / rho, 2));
        if (phi < 1e-18) break; /* later terms are lost in rounding */
        state->coefficient[j] = phi / (1 - phi);
        d -= (j ? 2 : 1) * log1p(-phi);
    }
    state->n_terms = j;
    state->log_normaliser = log(expm1(d));
}

/* Replaces each lag by C at that lag, by Clenshaw's recurrence on LANES of them at a time. */
static void apply_kernel(const State *state, double lags[], int count) {
    for (double *lag = lags; lag < lags + count; lag += LANES) {
        double cosine[LANES], next[LANES] = {0}, after[LANES] = {0};
        for (int i = 0; i < LANES; i++) cosine[i] = cos(2 * PI / WIDTH * lag[i]);
        for (int j = state->n_terms - 1; j > 0; j--)
            for (int i = 0; i < LANES; i++) {
                double value = state->coefficient[j] - after[i] + 2 * cosine[i] * next[i];
                after[i] = next[i], next[i] = value;
            }
        for (int i = 0; i < LANES; i++) lag[i] = state->coefficient[0] + 2 * (cosine[i] * next[i] - after[i]);
    }
}

static double log_det(const State *state) { /* by Cholesky's factorisation */
    double entries[MAX_K * MAX_K], lower[MAX_K][MAX_K], determinant = 1;
    int count = 0;
    entries[count++] = 0; /* the diagonal, then the pairs */
    for (int i = 0; i < state->k; i++) {
        double mean = state->component[i].mean;
        if (mean < 0 || mean > WIDTH) return IMPOSSIBLE;
        for (int j = 0; j < i; j++) entries[count++] = mean - state->component[j].mean;
    }
    while (count % LANES) entries[count++] = 0;
    apply_kernel(state, entries, count);

    for (int i = 0, pair = 1; i < state->k; i++) {
        double pivot = entries[0];
        for (int j = 0; j < i; j++) {
            double entry = entries[pair++];
            for (int m = 0; m < j; m++) entry -= lower[i][m] * lower[j][m];
            lower[i][j] = entry / lower[j][j];
            pivot -= lower[i][j] * lower[i][j];
        }
        if (pivot <= 1e-13) return IMPOSSIBLE;
        lower[i][i] = sqrt(pivot);
        determinant *= pivot;
    }
    return log(determinant);
}

static double log_variance_prior(double variance) {
    return SHAPE * log(SCALE) - lgamma(SHAPE) - (SHAPE + 1) * log(variance) - SCALE / variance;
}

/* With the labels summed out. Row k of `cumulative` gets the density of components 0..k. */
static double log_likelihood(const State *state, double cumulative[][MAX_N]) {
    for (int k = 0; k < state->k; k++) {
        Component c = state->component[k];
        double height = c.weight / sqrt(2 * PI * c.variance), rate = -0.5 / c.variance;
        for (int i = 0; i < n; i++) cumulative[k][i] = height * exp(rate * (y[i] - c.mean) * (y[i] - c.mean));
        for (int i = 0; k && i < n; i++) cumulative[k][i] += cumulative[k - 1][i];
    }
    double total = 0;
    for (int i = 0; i < n; i++) total += log(cumulative[state->k - 1][i] + 1e-300);
    return total;
}

/* Moves */

/* Draws labels from `cumulative`, then the components given them. Returns the number of clusters. */
static int update_components(State *state, double cumulative[][MAX_N]) {
    double count[MAX_K] = {0}, sum[MAX_K] = {0}, squares[MAX_K] = {0}, total = 0;
    for (int i = 0; i < n; i++) {
        double level = uniform() * cumulative[state->k - 1][i];
        int k = 0;
        while (cumulative[k][i] < level) k++;
        double residual = y[i] - state->component[k].mean;
        count[k] += 1, sum[k] += y[i], squares[k] += residual * residual;
    }
    int n_clusters = 0;
    for (int k = 0; k < state->k; k++) {
        Component *c = &state->component[k];
        n_clusters += count[k] > 0;
        total += c->weight = gamma_variate(1 + count[k]);
        c->variance = (SCALE + squares[k] / 2) / gamma_variate(SHAPE + count[k] / 2);

        /* The proposal is the likelihood, so only the determinant is left in the ratio. */
        double old_mean = c->mean;
        c->mean = count[k] ? sum[k] / count[k] + normal() * sqrt(c->variance / count[k]) : uniform() * WIDTH;
        double proposed = log_det(state);
        if (accept(proposed - state->log_det)) state->log_det = proposed;
        else c->mean = old_mean;
    }
    for (int k = 0; k < state->k; k++) state->component[k].weight /= total;
    return n_clusters;
}

static void update_rho(State *state) { /* a random walk on the log of the excess over M */
    State new = *state;
    double log_jacobian = 1.5 * normal();
    new.rho_excess *= exp(log_jacobian);
    set_spectrum(&new);
    new.log_det = log_det(&new);
    double log_dpp = new.log_det - new.log_normaliser - state->log_det + state->log_normaliser;
    if (accept(log_dpp + state->rho_excess - new.rho_excess + log_jacobian)) *state = new;
}

static double split_chance(int k) { return k == 1 ? 1 : 0.5; }

/* The log acceptance ratio of a split from k components, but for the likelihood and the determinant. */
static double log_split_terms(int k, Component whole, Component left, Component right) {
    double product = left.weight * right.weight;
    double r = fabs(right.mean - left.mean) * sqrt(product / whole.variance) / whole.weight;
    double log_prior = log(k / WIDTH) + log_variance_prior(left.variance) +
                       log_variance_prior(right.variance) - log_variance_prior(whole.variance);
    double forward = split_chance(k) / k * 6 * r * (1 - r);
    double backward = (1 - split_chance(k + 1)) * 2 / (k * (k + 1));
    double jacobian = pow(whole.weight, 4) * pow(whole.variance / product, 1.5) * (1 - r * r);
    return log_prior + log(backward / forward * jacobian);
}

/* Returns the log of the ratio's terms that `log_split_terms` holds. */
static double split(State *state) {
    if (state->k == MAX_K) return IMPOSSIBLE;
    int k = state->k++, chosen = below(k);
    Component whole = state->component[chosen];
    double alpha = uniform(), beta = uniform(), r = beta_2_2();
    double shift = r * sqrt(whole.variance), odds = sqrt(alpha / (1 - alpha));
    double within = (1 - r * r) * whole.variance;
    Component left = {alpha * whole.weight, whole.mean - shift / odds, within * beta / alpha};
    Component right = {(1 - alpha) * whole.weight, whole.mean + shift * odds, within * (1 - beta) / (1 - alpha)};
    state->component[chosen] = left, state->component[k] = right;
    return log_split_terms(k, whole, left, right);
}

static double merge(State *state) {
    int first = below(state->k), second = (first + 1 + below(state->k - 1)) % state->k;
    Component a = state->component[first], b = state->component[second];
    double share = a.weight / (a.weight + b.weight), gap = a.mean - b.mean;
    double variance = share * a.variance + (1 - share) * b.variance + share * (1 - share) * gap * gap;
    Component whole = {a.weight + b.weight, b.mean + share * gap, variance};
    state->component[first] = whole;
    state->component[second] = state->component[--state->k];
    return -log_split_terms(state->k, whole, a, b);
}

int main(int argc, char **argv) {
    FILE *data = argc == 5 ? fopen(argv[1], "rb") : NULL, *out = data ? fopen(argv[2], "wb") : NULL;
    if (!out) return fputs("usage: single_chain DATA OUT SWEEPS SEED\n", stderr), 2;
    n = (int)fread(y, sizeof *y, MAX_N, data);
    counter = strtoull(argv[4], NULL, 10);

    static double cumulative[2][MAX_K][MAX_N]; /* of the state, and of the proposal */
    State state = {.k = 1, .component = {{1, WIDTH / 2, WIDTH}}, .rho_excess = 1};
    set_spectrum(&state);
    state.log_det = log_det(&state);

    for (long sweeps = atol(argv[3]); sweeps > 0; sweeps--) {
        double current = log_likelihood(&state, cumulative[0]);
        State new = state;
        double log_terms = uniform() < split_chance(state.k) ? split(&new) : merge(&new);
        new.log_det = log_det(&new);
        double proposed = log_likelihood(&new, cumulative[1]);
        int jumped = accept(log_terms + new.log_det - state.log_det + proposed - current);
        if (jumped) state = new, current = proposed;

        double record[] = {state.k, update_components(&state, cumulative[jumped]), current};
        update_rho(&state);
        fwrite(record, sizeof record, 1, out);
    }
    return fclose(out) != 0;
}
