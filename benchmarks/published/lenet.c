// LeNet's two convolutions, each with its pooling and ReLU, in float32.
// oneDNN fills its vectors with channels, of which these layers have 1, 10 and 20. Here each lane holds an image.

// A vector must fit one register, and the sums of a group of maps must fit them all.
#if defined __AVX512F__
enum { LANES = 16, GROUP = 5 };
#elif defined __AVX2__
enum { LANES = 8, GROUP = 2 };
#else
enum { LANES = 4, GROUP = 2 };
#endif
enum { K = 5, PIXELS = 28 * 28, HIDDEN = 10 * 12 * 12, FEATURES = 20 * 4 * 4, NONE = 4 };
typedef float Values __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int Ints __attribute__((vector_size(4 * LANES)));
typedef signed char Corners __attribute__((vector_size(LANES), aligned(1)));

// What the backward pass needs of a vector of images. A corner is the value of a 2 x 2 window that passed, or NONE.
typedef struct {
    Values pixels[PIXELS], hidden[HIDDEN];
    Corners first[HIDDEN], second[FEATURES];
} Saved;

const int lanes = LANES, saved_bytes = sizeof(Saved);

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 32") FOR(i, n)
// The place of a window's corner in maps that are `width` wide.
#define AT(map, y, x, corner, width) (((map) * (width) + 2 * (y) + (corner) / 2) * (width) + 2 * (x) + (corner) % 2)

INLINE void layer(int inputs, int outputs, int width, const Values *in, const float *weight, const float *bias,
                  const Values *dropout, Values *out, Corners *corners) {
    const int convolved = width - K + 1, pooled = convolved / 2;
    FOR(y, pooled) FOR(x, pooled) for (int group = 0; group < outputs; group += GROUP) {
        Values sum[GROUP][4];
        UNROLLED(o, GROUP) UNROLLED(c, 4) sum[o][c] = (Values){0} + bias[group + o];
        FOR(i, inputs) FOR(dy, K) UNROLLED(dx, K) UNROLLED(o, GROUP) UNROLLED(c, 4)
            sum[o][c] += weight[(((group + o) * inputs + i) * K + dy) * K + dx] * in[AT(i, y, x, c, width) + dy * width + dx];
        UNROLLED(o, GROUP) {
            Ints best = {0}, corner = best + NONE;
            UNROLLED(c, 4) {
                Values value = dropout ? sum[o][c] * dropout[AT(group + o, y, x, c, convolved)] : sum[o][c];
                Ints wins = (value > (Values)best) | (value != value);  // NaN passes, as in PyTorch
                best = (wins & (Ints)value) | (~wins & best);
                corner = (wins & c) | (~wins & corner);
            }
            out[((group + o) * pooled + y) * pooled + x] = (Values)best;
            corners[((group + o) * pooled + y) * pooled + x] = __builtin_convertvector(corner, Corners);
        }
    }
}

// Adds to the gradients of weights and biases, which stay apart by lane. `by_in` may be null.
INLINE void layer_back(int inputs, int outputs, int width, const Values *in, const float *weight, const Values *dropout,
                       const Corners *corners, const Values *by_out, Values *by_weight, Values *by_bias, Values *by_in) {
    const int convolved = width - K + 1, pooled = convolved / 2;
    Values by_sum[outputs * convolved * convolved] __attribute__((aligned(64)));
    FOR(o, outputs) {
        Values total = {0};
        FOR(y, pooled) FOR(x, pooled) {
            const int window = (o * pooled + y) * pooled + x;
            const Ints corner = __builtin_convertvector(corners[window], Ints);
            UNROLLED(c, 4) {
                const Values passed = (Values)((corner == c) & (Ints)by_out[window]);
                const int at = AT(o, y, x, c, convolved);
                total += by_sum[at] = dropout ? passed * dropout[at] : passed;
            }
        }
        by_bias[o] += total;
    }
    for (int group = 0; group < outputs; group += GROUP) FOR(i, inputs) FOR(dy, K) {
        Values sum[GROUP][K] = {0};
        FOR(y, convolved) _Pragma("GCC unroll 1") FOR(x, convolved) UNROLLED(o, GROUP) UNROLLED(dx, K)
            sum[o][dx] += by_sum[((group + o) * convolved + y) * convolved + x] * in[(i * width + y + dy) * width + x + dx];
        UNROLLED(o, GROUP) UNROLLED(dx, K) by_weight[(((group + o) * inputs + i) * K + dy) * K + dx] += sum[o][dx];
    }
    if (by_in) FOR(row, width) FOR(i, inputs) {
        Values sum[28] = {0};
        FOR(dy, K) if (row >= dy && row - dy < convolved) FOR(o, outputs) UNROLLED(dx, K) UNROLLED(x, convolved)
            sum[x + dx] += weight[((o * inputs + i) * K + dy) * K + dx] * by_sum[(o * convolved + row - dy) * convolved + x];
        UNROLLED(x, width) by_in[(i * width + row) * width + x] = sum[x];
    }
}

void forward(int blocks, const float *images, const float *weight1, const float *bias1, const float *weight2,
             const float *bias2, const Values *dropout, Saved *saved, float *features) {
    FOR(block, blocks) {
        Saved *own = saved + block;
        Values out[FEATURES];
        FOR(at, PIXELS) UNROLLED(lane, LANES) own->pixels[at][lane] = images[(block * LANES + lane) * PIXELS + at];
        layer(1, 10, 28, own->pixels, weight1, bias1, 0, own->hidden, own->first);
        layer(10, 20, 12, own->hidden, weight2, bias2, dropout ? dropout + block * 4 * FEATURES : 0, out, own->second);
        FOR(lane, LANES) FOR(at, FEATURES) features[(block * LANES + lane) * FEATURES + at] = out[at][lane];
    }
}

// `gradients` gets the first layer's weights and biases, and then the second's.
void backward(int blocks, const float *by_features, const float *weight2, const Values *dropout, const Saved *saved,
              float *gradients) {
    enum { BIAS1 = 10 * K * K, WEIGHT2 = BIAS1 + 10, BIAS2 = WEIGHT2 + 20 * 10 * K * K, ALL = BIAS2 + 20 };
    Values sums[ALL] __attribute__((aligned(64))) = {0};
    FOR(block, blocks) {
        const Saved *own = saved + block;
        Values by_out[FEATURES], by_hidden[HIDDEN] __attribute__((aligned(64)));
        FOR(at, FEATURES) UNROLLED(lane, LANES) by_out[at][lane] = by_features[(block * LANES + lane) * FEATURES + at];
        layer_back(10, 20, 12, own->hidden, weight2, dropout ? dropout + block * 4 * FEATURES : 0, own->second, by_out,
                   sums + WEIGHT2, sums + BIAS2, by_hidden);
        layer_back(1, 10, 28, own->pixels, 0, 0, own->first, by_hidden, sums, sums + BIAS1, 0);
    }
    FOR(at, ALL) {
        gradients[at] = 0;
        FOR(lane, LANES) gradients[at] += sums[at][lane];
    }
}
