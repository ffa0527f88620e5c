"""What a filter declares about itself. Other parts of pda ask this, and never for its name or its keys."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """Whatever a filter does not declare, it cannot do. ``pda/filters/needs.py`` has the features that ask for each."""

    #: It needs nothing but the members: no model, and no estimate of its own. So it can work inside another filter.
    members_only: bool = False
    #: It can make a calibration's analyses, with all of its keys. If not, ``Filter.for_calibration`` names another.
    calibrates: bool = False
    #: State augmentation: it updates further columns that follow the state's, such as earlier states.
    augments: bool = False
    #: It updates a value from its own members and the predicted readings alone, and keeps nothing from the update,
    #: so a state can be analysed one block of columns after another.
    in_blocks: bool = False
    #: It estimates some of its settings from the innovations, from one cycle to the next.
    learns: bool = False
    #: It advances other states than the members, or the members twice over the same time.
    reruns_model: bool = False
    #: It draws its members anew in each forecast, so a member is not the same one from one time to the next.
    redraws: bool = False
    #: It changes the members' weights, which the result then stores for each cycle.
    weighs: bool = False
    #: Its update is a Kalman gain's, and so can be another filter's proposal.
    is_kalman: bool = False
    #: Distance limits the reach of a reading.
    localizes: bool = False
    #: No update takes a value past its field's bounds.
    keeps_bounds: bool = False
    #: It corrects where a feature lies, and is not to be judged cell by cell.
    moves_features: bool = False
    #: It has no inflation or localization for a user to set, and its calibration needs no settings either.
    tunes_itself: bool = False
    #: Its forecasts at leads are corrected by their own past errors, unless forecast.correct says otherwise.
    corrects_forecasts: bool = False
    #: Its covariance is all static, so one member is enough: ensemble optimal interpolation (EnOI).
    needs_one_member: bool = False
    #: Its analyses can say what each reading's influence was, in ``Step.gains``.
    reports_gain: bool = False
    #: It assimilates nothing: the run is an open loop.
    open_loop: bool = False
