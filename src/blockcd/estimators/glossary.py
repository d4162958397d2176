"""The parameters and attributes that estimators share, for `documented`."""

ESTIMATOR = """All estimators.

Parameters
----------
alpha : float
    Multiplies the penalty.
l1_ratio : float
    The share of the penalty that is the L1 norm, from 0 to 1.
C : float
    Multiplies the summed loss, so that a smaller C is a stronger penalty. inf removes the penalty.
fit_intercept : bool
    Whether to fit b, which is never penalised.
standardize : bool
    Penalise the columns as if they had unit weighted variance. Sparse X stays sparse, and `coef_` is in your units.
categorical : str or list of str
    More columns of a data frame to treat as categories, by name. Text columns always are.
reference : dict or "first"
    The base level of some factors, as `{column: level}`, or the first level of each. Its coefficient is 0.
missing : {"error", "drop", "mean"}
    "drop" leaves out the training rows with a missing number, and says how many. "mean" fills in each column's
    training mean, at prediction too.
penalty_weights : array of shape (d,) or dict
    A factor on the penalty of each column, or of some by name: 0 frees it, and inf excludes it. In a grouped model
    it scales only the L1 term.
lower : float, array of shape (d,) or dict
    The least value of each coefficient, or of some by name. Under a group or multi-task penalty, only 0 or -inf.
upper : float, array of shape (d,) or dict
    The greatest value, likewise.
positive : bool
    Keep the coefficients at 0 or above.
groups : array of shape (d,) or dict
    One label per column, `{column: label}` or `{label: columns}`. By default each column is a group, and so are the
    levels of a categorical one.
group_weights : array or dict
    One per group, in the sorted order of the labels, or some by label. 0 frees a group, and inf excludes it. The
    default is the square root of its number of columns.
class_weight : dict or "balanced"
    Multiplies the weights of each class's rows. "balanced" gives every class the same total weight.
formula : str
    The right side of a formula, as `Problem.from_formula` takes it. X is then a data frame with its columns.
adaptive : bool
    Divide each column's weight by the size of its coefficient in a first, cross-validated fit. The default penalty
    is then the lasso.
tol : float
    Stop once the duality gap is at most this share of the objective. Coefficients can be off by about its square root.
max_iter : int
    A limit on iterations, each of which is a pass over the active coefficients or a second-order step; or ten of
    these for classifiers, `LinearSVR` and the Poisson, gamma and Tweedie regressors. None allows 100,000 passes.
warm_start : bool
    Start from the last `coef_`.
order : {"auto", "cyclic", "permuted", "random"}
    The order of the updates. "auto" is permuted.
random_state : int or NumPy generator
    Seeds that order. None is a fixed seed.
n_threads : int
    None follows the usable cores, a container's CPU quota, OMP_NUM_THREADS, threadpoolctl and joblib.
memory : float
    Bytes that the fit may spend on copies of X, as in `solve`.
verbose : int
    Log a line for each round. Cross-validation shows a progress bar too.
n_jobs : int
    Accepted as in scikit-learn, and does nothing. See `n_threads`.
solver : str
    Any of scikit-learn's names is accepted, and does nothing.
solver_options : dict
    Accepted as in scikit-learn, and does nothing.
dual : bool or "auto"
    Accepted as in scikit-learn, and does nothing.
intercept_scaling : float
    Accepted as in scikit-learn, and does nothing, since the intercept is not penalised.
precompute : bool, "auto" or array
    Accepted as in scikit-learn, and does nothing.
selection : {"cyclic", "random"}
    Accepted as in scikit-learn, and does nothing. See `order`.
copy_X : bool
    Accepted as in scikit-learn, and does nothing: X is never changed.

Attributes
----------
objective_ : float or array
    The objective, with the loss as a mean. Targets or classes that are fitted one at a time have one each.
dual_gap_ : float or array
    `objective_` is proven to be at most this far above the optimum. It is inf where no bound is known.
converged_ : bool
    Whether `tol` was met.
n_iter_ : int or array
    The iterations that it took, in the units of `max_iter`.
n_features_in_ : int
    The number of columns that were given.
feature_names_in_ : array of str
    Their names, if X had any.
"""

NAMES = """Those whose coefficients are of the columns.

Attributes
----------
coef_names_ : array of str
    The name of each coefficient, if X had names. That of a level is `column[level]`.
"""

REGRESSOR = """Regressors.

Attributes
----------
coef_ : array of shape (d,) or (targets, d)
    The coefficients w.
intercept_ : float or array of shape (targets,)
    The intercept b.
sparse_coef_ : CSR matrix
    `coef_`, stored sparsely.
"""

CLASSIFIER = """Classifiers.

Attributes
----------
classes_ : array
    The labels, sorted.
coef_ : array of shape (1, d) or (classes, d)
    The coefficients w. With two classes, those of the second.
intercept_ : array of shape (1,) or (classes,)
    The intercepts b. That of a class with no weight is -1e30, so that it is never predicted.
"""

SEARCH = """Those that choose their own penalty.

Parameters
----------
alphas : int or array
    The values to choose from, or a count for a geometric grid down from the empty model.
n_alphas : int
    The count, under its name in older releases of scikit-learn.
eps : float
    The grid's last alpha over its first. None follows `solve_path`.
l1_ratio : float or list of float
    The share of the penalty that is the L1 norm, or some to choose from.
cv : int, splitter, (train, test) pairs, fold labels or "loo"
    As in `cross_validate`. None is five unshuffled folds.
scoring : str or callable
    A scikit-learn scorer. None is minus the mean loss.
relax : float or list of float
    The share of the unpenalised refit on the chosen columns, from 0 to 1, or some to choose from.
patience : int
    End the search once so many alphas in a row, from the largest down, have scored worse than the best before them.
    The attributes hold the alphas that were fitted. None fits them all.
rule : {"best", "one_se"}
    Keep the fit of highest mean score, or that of the strongest penalty within one standard error of it.
n_jobs : int
    How many folds run at once. None follows `n_threads`.
"""

CHOSEN = """Those that follow a path of alphas.

Attributes
----------
alpha_ : float
    The chosen alpha.
alphas_ : array
    The grid; or one for each L1 ratio, if they differ.
cv_result_ : CVResult
    The scores, and the path on all rows. Classes that are fitted against the rest have a list, with one each.
"""

LEAST_ERROR = """Those that choose by squared error.

Attributes
----------
l1_ratio_ : float
    The chosen L1 ratio, which is that of `cv_result_`.
mse_path_ : array of shape (alphas, folds) or (ratios, alphas, folds)
    The held-out mean squared errors.
"""

LEAST_ANGLE = """Those that follow an exact path.

Parameters
----------
max_iter : int
    A limit on the steps of the path, each of which ends at a knot. None is no limit.
tol : float
    The relative duality gap that a lasso's fit must have. If rounding has spoilt its path, `solve` finishes it.
eps : float
    Accepted as in scikit-learn, and does nothing.
fit_path : bool
    Whether to keep the whole path, or only its end.
jitter : float
    Add uniform noise of up to this size to y, as scikit-learn does to break ties. They need none here.
verbose : int
    Log a line for each knot.
"""

KNOTS = """Those that keep their exact path. Several targets have a list of each.

Attributes
----------
alphas_ : array of shape (knots,)
    The alphas at which a column enters or leaves, and then the last.
coef_path_ : array of shape (d, knots)
    The coefficients at each.
active_ : list of int
    The columns in use at the end, in the order in which they entered.
"""

LEAST_ANGLE_SEARCH = """Those that choose among the knots of their folds.

Parameters
----------
cv : int, splitter, (train, test) pairs, fold labels or "loo"
    As in `cross_validate`. None is five unshuffled folds.
max_n_alphas : int
    Where the folds have many more knots than this, only evenly spaced ones are compared.
n_jobs : int
    How many folds run at once. None follows `n_threads`.

Attributes
----------
alpha_ : float
    The chosen alpha.
cv_alphas_ : array
    The alphas that were compared, rising.
mse_path_ : array of shape (alphas, folds)
    The held-out mean squared errors.
"""

NETWORK = """The graphical lasso.

Parameters
----------
alpha : float
    Multiplies the penalty. At 0 the precision is the inverse of the covariance, which must then have one.
penalty_weights : array of shape (d, d)
    A symmetric matrix of factors on the penalty of each pair: 0 frees it, and inf forbids that edge. The diagonal is
    never penalised, whatever its weights.
mode : {"cd", "lars"}
    Accepted as in scikit-learn, and does nothing.
tol : float
    Stop once the duality gap is at most this. It is absolute, and does not depend on the units of the columns.
enet_tol : float
    Accepted as in scikit-learn, and does nothing.
max_iter : int
    A limit on the sweeps over the columns. None allows 10,000.
verbose : int
    Find and log the objective and the gap after every sweep.
eps : float
    Accepted as in scikit-learn, and does nothing.
assume_centered : bool
    Take the mean of every column to be 0.

Attributes
----------
precision_ : array of shape (d, d)
    The matrix P. It is symmetric and positive definite, even if the fit stopped early.
covariance_ : array of shape (d, d)
    The dual point that proves the gap. At the optimum it is the inverse of `precision_`.
location_ : array of shape (d,)
    The means of the columns.
objective_ : float
    The objective of `precision_`.
dual_gap_ : float
    `objective_` is proven to be at most this far above the optimum. It is inf where no bound is known.
converged_ : bool
    Whether `tol` was met.
costs_ : list of (float, float)
    The objective and the gap each time that they were found, which is near the end unless `verbose` is set.
n_iter_ : int
    The sweeps of the connected component that took the most.
n_features_in_ : int
    The number of columns.
feature_names_in_ : array of str
    Their names, if X had any.
"""

FIT = """The method `fit`.

Parameters
----------
X : matrix or data frame of shape (n, d)
    Any X of `Problem`. It is never changed.
y : array of shape (n,) or (n, targets)
    The targets or labels.
sample_weight : array of shape (n,)
    The weight of each row, at least 0.
offset : array of shape (n,) or (n, outputs)
    Added to each row's score. Pass the new rows' own to `predict`.
**params
    For the splitter, such as `groups`, one label per row; and under metadata routing, for the scorer.

Returns
-------
self
    The fitted estimator.
"""

REGRESSION, CLASSIFICATION = (REGRESSOR, NAMES, ESTIMATOR), (CLASSIFIER, NAMES, ESTIMATOR)
