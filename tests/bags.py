"""ROS message types, and bags of them."""

import functools


@functools.cache
def ros_types(version):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if version == 1 else Stores.ROS2_HUMBLE)
    head = "std_msgs/Header header\nuint32 height\nuint32 width\n"
    time = "time" if version == 1 else "builtin_interfaces/Time"
    for name, fields in {
        "dvs_msgs/msg/Event": f"uint16 x\nuint16 y\n{time} ts\nbool polarity",
        "dvs_msgs/msg/EventArray": head + "Event[] events",
        "event_camera_msgs/msg/EventPacket": head
        + "uint64 seq\nuint64 time_base\nstring encoding\nbool is_bigendian\nuint8[] events",
    }.items():
        store.register(get_types_from_msg(fields, name))
    return store


def ros_time(types, microseconds):
    return types["builtin_interfaces/msg/Time"](*divmod(int(microseconds) * 1000, 10**9))


def ros_header(types, microseconds):
    header = types["std_msgs/msg/Header"]
    number = [0] * ("seq" in header.__dataclass_fields__)
    return header(*number, ros_time(types, microseconds), "camera")


def save_bag(path, topics, storage="bag"):
    """``topics`` gives for each a function from the types of message to its messages."""
    from rosbags import rosbag1, rosbag2

    store = ros_types(1 if storage == "bag" else 2)
    if storage == "bag":
        writer, serialise = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        serialise = store.serialize_cdr
    with writer as bag:
        for topic, make in topics.items():
            messages = list(make(store.types))
            kind = messages[0].__msgtype__
            connection = bag.add_connection(topic, kind, typestore=store)
            for arrival, message in enumerate(messages):
                bag.write(connection, arrival, serialise(message, kind))
